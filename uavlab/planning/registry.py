"""The route methods by name. A new one is a function from a `RouteProblem` to a `Route`, and one line here."""

from ..reporting import UavlabError
from . import fixed_routes
from .cpqr_route import cpqr_route
from .informed_route import informed_route
from .problem import RouteMethod

_ANY_SURFACE = ("plane", "wall", "cylinder", "hemisphere")

ROUTE_METHODS: dict[str, RouteMethod] = {
    "cpqr": RouteMethod(cpqr_route, _ANY_SURFACE, uses_candidates=True, visits_candidates=True),
    "informed": RouteMethod(informed_route, _ANY_SURFACE, uses_candidates=True),
    "raster": RouteMethod(fixed_routes.lines, ("plane",)),
    "spiral": RouteMethod(fixed_routes.spiral, ("plane",)),
    "meander": RouteMethod(fixed_routes.lines, ("wall", "cylinder")),
    "rings": RouteMethod(fixed_routes.lines, ("hemisphere",)),
    "cuts": RouteMethod(fixed_routes.cuts, ("plane",), is_far_field=True),
    "azimuthal": RouteMethod(fixed_routes.azimuthal, ("hemisphere",), is_far_field=True),
}


def route_method(name: str) -> RouteMethod:
    """The method of that name, or an error that lists the names."""
    if name not in ROUTE_METHODS:
        raise UavlabError(f"there is no plan method {name!r}; choose from {', '.join(ROUTE_METHODS)}")
    return ROUTE_METHODS[name]
