"""Results at several frequencies: one tone out of a band, and a band out of its tones.

A band is a dataset whose variables all have a first dimension `frequency_hz`. Tones differ in their numbers of
sources, triangles and samples, and may differ in their ports or flights. Such a dimension is padded, with NaN where the
type allows it, and the variable `has_DIMENSION` tells which entries a tone has. The attribute `tones` holds, as JSON by
frequency, the attributes in which the tones differ.
"""

import functools
import json
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from .formats.frequencies import matching_frequency, megahertz
from .metadata import about, with_findings
from .reporting import Finding, UavlabError, issue, withheld_findings

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

FREQUENCY = "frequency_hz"


def is_band(data: object) -> bool:
    """Whether it holds tones along `frequency_hz`."""
    return isinstance(data, xr.Dataset | xr.DataArray) and "tones" in data.attrs and FREQUENCY in data.dims


def tone(data: Labelled, frequency_hz: float | None = None) -> Labelled:
    """One frequency of a band, just as it was stacked. What `sel` has cut out already needs no `frequency_hz`.

    Anything that is not from a band passes unchanged.
    """
    if "tones" not in data.attrs or FREQUENCY not in data.coords:
        return data
    held_hz = about(data).frequencies_hz
    if frequency_hz is None and len(held_hz) > 1:
        raise UavlabError(f"this result holds {megahertz(held_hz)}; choose one, as with .sel(frequency_hz=...)")
    if (found_hz := matching_frequency(frequency_hz or held_hz[0], held_hz)) is None:
        raise UavlabError(f"this result holds {megahertz(held_hz)}, and not {megahertz([frequency_hz or 0])}")
    one: Any = data.isel({FREQUENCY: held_hz.index(found_hz)}) if FREQUENCY in data.dims else data
    attrs: dict[str, Any] = dict(about(one).attrs)
    unwanted = [FREQUENCY, *attrs.pop("absent", [])]
    if isinstance(one, xr.Dataset):
        masks = {dim: one[f"has_{dim}"].values for dim in one.dims if f"has_{dim}" in one}
        unwanted += [f"has_{dim}" for dim in [*one.dims, *one.coords]]
        one = one.isel({dim: _held(mask) for dim, mask in masks.items()})
    one = one.drop_vars(unwanted, errors="ignore")
    one.attrs = attrs
    return one


def _held(mask: np.ndarray) -> slice | np.ndarray:
    """A slice where that will do, since it copies nothing."""
    count = int(mask.sum())
    return slice(count) if mask[:count].all() else mask.astype(bool)


def tones(data: Labelled) -> list[Labelled]:
    """Every frequency of a band, or the one of anything else."""
    return [tone(data, each) for each in about(data).frequencies_hz] if is_band(data) else [tone(data)]


def stack(outputs: Mapping[float, Any]) -> Any:
    """One band from each frequency's dataset, array, table or number. A table gets a first index `frequency_hz`."""
    frequencies_hz = sorted(outputs)
    parts = [outputs[each] for each in frequencies_hz]
    if isinstance(parts[0], pd.DataFrame | pd.Series):
        return pd.concat(parts, keys=frequencies_hz, names=[FREQUENCY])
    if isinstance(parts[0], xr.Dataset):
        return _stacked(parts, frequencies_hz)
    if isinstance(parts[0], xr.DataArray):
        band = _stacked([each.to_dataset(name="value").assign_attrs(each.attrs) for each in parts], frequencies_hz)
        array = band["value"].rename(parts[0].name)
        array.attrs = band.attrs
        return array
    return xr.DataArray(parts, {FREQUENCY: frequencies_hz})


def from_spectrum(stored: xr.Dataset) -> xr.Dataset:
    """A file in which `batch` once merged far fields without their sources, as a band of far fields."""
    angles_deg = stored["validity_angle_deg"].to_series()
    own = {
        repr(float(frequency_hz)): {"validity_angle_deg": angle_deg, "absent": ["validity_angle_deg"]}
        for frequency_hz, angle_deg in angles_deg.items()
    }
    return stored.assign_attrs(kind="far field", tones=json.dumps(own), validity_angle_deg=angles_deg.min())


def each_tone(work: Callable[[float], Output], frequencies_hz: Sequence[float]) -> dict[float, Output]:
    """Do some `work` at each frequency. Its findings are issued at the end, once each and with their frequencies."""
    outputs, findings = {}, {}
    try:
        for frequency_hz in frequencies_hz:
            with withheld_findings() as findings[frequency_hz]:
                outputs[frequency_hz] = work(frequency_hz)
    except UavlabError as error:
        if (named := megahertz([frequency_hz])) not in str(error):
            raise UavlabError(f"{error} (at {named})") from None
        raise
    finally:
        for finding in band_findings(findings):
            issue(finding)
    return outputs


def over_tones(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Let a function of single-frequency results take bands: it is called for each tone, and its outputs are stacked.

    Several bands are paired by the frequencies of the first. Beside a result of one frequency, a band gives that tone.
    """

    @functools.wraps(function)
    def of_bands(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        def at(frequency_hz: float | None) -> Output:
            named = {name: _at(each, frequency_hz) for name, each in kwargs.items()}
            return function(*(_at(each, frequency_hz) for each in args), **named)

        given = list(_datasets_in([*args, *kwargs.values()]))
        if not (bands := [each for each in given if is_band(each)]):
            return at(None)
        others_hz = {each for data in given if not is_band(data) for each in about(data).frequencies_hz}
        if len(others_hz) == 1:
            return at(others_hz.pop())
        return cast(Output, stack(each_tone(at, about(bands[0]).frequencies_hz)))

    return of_bands


def _datasets_in(arguments: Iterable[Any]) -> Iterator[xr.Dataset | xr.DataArray]:
    for each in arguments:
        if isinstance(each, xr.Dataset | xr.DataArray):
            yield each
        elif isinstance(each, dict):
            yield from _datasets_in(each.values())


def _at(argument: Any, frequency_hz: float | None) -> Any:
    if isinstance(argument, dict):
        return {name: _at(each, frequency_hz) for name, each in argument.items()}
    if isinstance(argument, xr.Dataset | xr.DataArray):
        return tone(cast(xr.Dataset, argument), frequency_hz)
    return argument


def band_findings(by_frequency: Mapping[float, Sequence[Finding]]) -> list[Finding]:
    """The tones' findings, with one for each fault. It is worded as at the highest frequency where it is gravest."""
    faults: dict[Hashable, dict[float, Finding]] = {}
    for frequency_hz in sorted(by_frequency):
        counts: Counter[Hashable] = Counter()
        for finding in dict.fromkeys(by_frequency[frequency_hz]):
            counts[subject := (finding.code, finding.flight, finding.port)] += 1
            faults.setdefault((subject, counts[subject]), {})[frequency_hz] = finding
    told = []
    for found in faults.values():
        worst_hz = max(found, key=lambda each: (found[each].gravity, each))
        finding, others_hz = found[worst_hz], [each for each in found if each != worst_hz]
        if len(set(found.values())) > 1:
            finding = replace(finding, text=f"{finding.text.rstrip('.')}. Likewise at {megahertz(others_hz)}")
            told.append(finding.of(megahertz([worst_hz])))
        else:
            told.append(finding if len(found) == len(by_frequency) else finding.of(megahertz(found)))
    return told


def _stacked(parts: Sequence[xr.Dataset], frequencies_hz: Sequence[float]) -> xr.Dataset:
    indexes, places = {}, {}
    variables: dict[Hashable, Any] = {}
    for dim in dict.fromkeys(dim for part in parts for dim in part.dims):
        labels, places[dim] = _laid_out(parts, dim)
        if labels is not None:
            indexes[dim] = dim, labels, next(part[dim].attrs for part in parts if dim in part.dims)
    sizes = {dim: max(each.max(initial=-1) for each in own) + 1 for dim, own in places.items()}
    coords: dict[Hashable, Any] = {FREQUENCY: (FREQUENCY, np.array(frequencies_hz, float), {"units": "Hz"}), **indexes}
    names = [name for name in dict.fromkeys(name for part in parts for name in part.variables) if name not in coords]
    for name in names:
        own = [part.variables.get(name) for part in parts]
        if not any(name in part.coords for part in parts):
            variables[name] = _padded(own, places, sizes)
        elif _is_shared(own, sizes):
            coords[name] = own[0]
        else:
            coords[name] = _padded(own, places, sizes)
    for dim, of_tones in places.items():
        if any(len(each) < sizes[dim] for each in of_tones):
            variables[f"has_{dim}"] = (FREQUENCY, dim), [np.isin(np.arange(sizes[dim]), each) for each in of_tones]
    if "e_theta" in variables and all("validity_angle_deg" in part.attrs for part in parts):
        variables["validity_angle_deg"] = FREQUENCY, [about(part).validity_angle_deg for part in parts]
        names.append("validity_angle_deg")
    absent = [[name for name in [*indexes, *names] if name not in part.variables] for part in parts]
    return _with_attributes(xr.Dataset(variables, coords), parts, absent)


def _laid_out(parts: Sequence[xr.Dataset], dim: Hashable) -> tuple[np.ndarray | None, list[np.ndarray]]:
    """The labels along a dimension of the band, if it has any, and where each part's entries go."""
    if not (own := [part[dim].values for part in parts if dim in part.indexes]):
        return None, [np.arange(part.sizes.get(dim, 0)) for part in parts]
    if all(np.array_equal(each, own[0]) for each in own):
        return own[0], [np.arange(part.sizes.get(dim, 0)) for part in parts]
    labels, firsts = np.unique(np.concatenate(own), return_index=True)
    if labels.dtype.kind not in "fi":
        labels = labels[np.argsort(firsts)]
    elif np.any(np.diff(own[0]) < 0):
        labels = labels[::-1]
    return labels, [pd.Index(labels).get_indexer(part.indexes.get(dim, [])) for part in parts]


def _is_shared(own: Sequence[xr.Variable | None], sizes: Mapping[Hashable, int]) -> bool:
    first = own[0]
    if first is None or any(size < sizes[dim] for dim, size in first.sizes.items()):
        return False
    return all(each is not None and each.equals(first) for each in own)


def _padded(
    own: Sequence[xr.Variable | None], places: Mapping[Hashable, list[np.ndarray]], sizes: Mapping[Hashable, int]
) -> xr.Variable:
    present = {index: each for index, each in enumerate(own) if each is not None}
    first = next(iter(present.values()))
    values = np.zeros((len(own), *(sizes[dim] for dim in first.dims)), np.result_type(*present.values()))
    if values.dtype.kind in "fcO":
        values.fill("" if values.dtype == object else np.nan)
    for index, each in present.items():
        cells: Any = (index, *np.ix_(*(places[dim][index] for dim in first.dims)))
        values[cells] = each.transpose(*first.dims).values
    return xr.Variable((FREQUENCY, *first.dims), values, first.attrs)


def _with_attributes(band: xr.Dataset, parts: Sequence[xr.Dataset], absent: Sequence[list[Hashable]]) -> xr.Dataset:
    """Those that all tones share, and their summary. What is left goes into `tones`."""
    frequencies_hz = band[FREQUENCY].values
    shared = {
        name: value
        for name, value in parts[0].attrs.items()
        if name not in (FREQUENCY, "validity_angle_deg", "findings", "warnings")
        and all(name in part.attrs and np.array_equal(part.attrs[name], value) for part in parts)
    }
    own = {
        repr(float(frequency_hz)): {name: value for name, value in part.attrs.items() if name not in shared}
        | {"absent": names}
        for frequency_hz, part, names in zip(frequencies_hz, parts, absent, strict=True)
    }
    band = band.assign_attrs(
        shared, frequencies_hz=frequencies_hz, tones=json.dumps(own, default=lambda array: array.tolist())
    )
    if all("validity_angle_deg" in part.attrs for part in parts):
        band.attrs["validity_angle_deg"] = min(about(part).validity_angle_deg for part in parts)
    if checksums := {name: digest for part in parts for name, digest in about(part).checksums.items()}:
        band.attrs["checksums"] = json.dumps(checksums)
    if history := [step for part in parts for step in about(part).history]:
        band.attrs["history"] = "\n".join(dict.fromkeys(history))
    if not any("findings" in part.attrs for part in parts):
        return band
    findings = {each: about(part).findings for each, part in zip(frequencies_hz, parts, strict=True)}
    return with_findings(band, band_findings(findings))
