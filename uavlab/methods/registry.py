"""The transform methods by name. A new one is a module with a `Method`, and one line here."""

from ..options.declaration import changed, declared
from ..options.transform import CommonOptions, TransformOptions
from ..reporting import UavlabError
from . import inverse_source, model, phaseless, plane_wave
from .problem import Method

METHODS: dict[str, Method] = {
    "inverse-source": inverse_source.METHOD,
    "plane-wave": plane_wave.METHOD,
    "model": model.METHOD,
    "phaseless": phaseless.METHOD,
}


def require_method(name: str | None) -> None:
    """Refuse a name that no method has. None leaves the choice to the data."""
    if name is not None and name not in METHODS:
        raise UavlabError(f"there is no transform method {name!r}; choose from {', '.join(METHODS)}")


def require_applicable(name: str, options: TransformOptions) -> None:
    """Refuse an option that the method `name` would ignore."""
    method = METHODS[name]
    for option, value in changed(TransformOptions, options).items():
        if option not in (*declared(CommonOptions), *method.options):
            owners = " and ".join(each for each, other in METHODS.items() if option in other.options)
            raise UavlabError(f"bad setting: {option} belongs to the method {owners}, not to {name}")
        if value not in (choices := method.choices.get(option, (value,))):
            raise UavlabError(f"bad setting: {option} of the {name} method is {' or '.join(choices)}, not {value}")
