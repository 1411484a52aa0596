"""A viewer's settings as text: in a link, and in the fields where numbers are typed."""

import re
from typing import Any

import panel as pn
import param

from uavlab.formats.name_lists import join_names, split_names

from .style import INK, RED

CONTROL_WIDTH = 230
CONTROL = {"width": CONTROL_WIDTH, "margin": (3, 10)}
_LARGEST = 1e12
"""No setting needs a larger number."""
_MARKED = f".bk-input, .bk-input:focus {{border-color: {RED}; background: {RED}18}}"


class NumberField(pn.Column):
    """A field for one of the `owner`'s numbers.

    Text that is no allowed number stays in the field, and `complaint` says what is wrong with it. A browser's own
    number field would drop the comma of "6,5", and put back a number that is out of bounds without a word.
    """

    complaint = param.String()
    disabled = param.Boolean(default=False)
    _rename = {**pn.Column._rename, "complaint": None, "disabled": None}

    def __init__(self, owner: param.Parameterized, name: str) -> None:
        super().__init__(margin=0)
        self._owner, self._name, self._own = owner, name, owner.param[name]
        self.text = pn.widgets.TextInput(label=self._own.label, disabled=self.param.disabled, **CONTROL)
        self.append(self.text)
        self._show_the_value()
        owner.param.watch(self._show_the_value, name)
        self.text.param.watch(self._read_the_text, "value")

    def _show_the_value(self, *_events: object) -> None:
        self.text.value = as_text(getattr(self._owner, self._name))

    def _read_the_text(self, *_events: object) -> None:
        try:
            number = _number(self.text.value, self._own)
        except ValueError as error:
            complaint = f"{self._own.label}: “{self.text.value}” {error}."
        else:
            complaint = ""
            if as_text(number) != as_text(getattr(self._owner, self._name)):
                setattr(self._owner, self._name, number)
        self.text.stylesheets, self.complaint = [_MARKED] if complaint else [], complaint


class SliderField(NumberField):
    """With a `slider` under it, which acts when it is let go."""

    def __init__(self, owner: param.Parameterized, name: str) -> None:
        super().__init__(owner, name)
        own = owner.param[name]
        limits = {"start": own.bounds[0], "end": own.bounds[1], "step": own.step or 1, "value": getattr(owner, name)}
        self.slider = pn.widgets.FloatSlider(show_value=False, tooltips=False, **limits, **CONTROL)
        self.slider.param.watch(lambda event: self.text.param.update(value=as_text(event.new)), "value_throttled")
        owner.param.watch(lambda event: self.slider.param.update(value=event.new), name)
        self.append(self.slider)


def caption(text: str) -> pn.pane.HTML:
    """The title of a group of controls."""
    styles = {"color": INK, "font-weight": "bold", "border-top": "1px solid #ddd", "padding-top": "6px"}
    return pn.pane.HTML(text, styles=styles, sizing_mode="stretch_width", margin=(10, 10, 0, 10))


def as_text(value: object) -> str:
    if isinstance(value, list):
        return join_names(value)
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def from_text(text: str, own: param.Parameter) -> Any:
    """A parameter's value. It raises KeyError or ValueError if the text is none."""
    if isinstance(own, param.ListSelector):
        chosen = list(dict.fromkeys(split_names(text)))
        if not set(chosen) <= set(own.objects):
            raise KeyError(text)
        return chosen
    if isinstance(own, param.Selector):
        return {as_text(each): each for each in own.objects}[text]
    if isinstance(own, param.Boolean):
        return {"True": True, "False": False}[text]
    return _number(text, own)


def _number(text: str, own: param.Number) -> float:
    """A comma may mark the decimals. The message of a ValueError completes a sentence about the text."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError("has a comma that may mark decimals or thousands")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        raise ValueError("is not a number") from None
    if not abs(number) < _LARGEST:
        raise ValueError("is not a usable number")
    (low, high), (allows_low, allows_high) = own.bounds or (None, None), own.inclusive_bounds
    if low is not None and (number < low or (number == low and not allows_low)):
        raise ValueError(f"must be {'at least' if allows_low else 'above'} {low:g}")
    if high is not None and (number > high or (number == high and not allows_high)):
        raise ValueError(f"must be {'at most' if allows_high else 'below'} {high:g}")
    return round(number) if isinstance(own, param.Integer) else number
