"""A result against all else that its campaign holds: its samples, simulated patterns and far-field flights."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from ..band import each_tone, is_band, stack, tone, tones
from ..campaign.schema import Campaign
from ..catalog import CampaignLike, load_campaign
from ..metadata import about
from ..methods.registry import METHODS
from ..options.declaration import checked
from ..options.transform import TransformOptions
from ..patterns.comparison import compare_patterns
from ..patterns.gain import is_gain
from ..patterns.kinds import port_names, with_ports
from ..patterns.pairing import some_names
from ..patterns.yardsticks import far_field_flights, joined_ports, simulated_against_flown, simulated_patterns
from ..reporting import Progress, UavlabError, no_progress, silenced
from ..sources.dataset import dipoles_of
from ..sources.near_field import has_kept_samples, kept_samples, near_field_fit
from ..sources.selection import after_trigger, select
from .pattern_files import read_pattern
from .results import load
from .review import element_patterns
from .shared_poses import Leads
from .tones import Tone, Tones
from .transform import prepared_samples, shared_fit

_FIGURES = {
    "scale_db": 2,
    "scale_deg": 1,
    "turn_deg": 0,
    "within_two_sigma": 2,
    "log_difference_db": 2,
    "rms_error_db": 1,
    "peak_deviation_db": 1,
    "peak_stray_signal_db": 1,
    "peak_error_db": 1,
}
"""The columns of a comparison's table, with their decimals."""


@dataclass(frozen=True)
class Validation:
    """What `validate` returns, and describes."""

    near_field: xr.Dataset | None = None
    patterns: dict[str, xr.Dataset] = field(default_factory=dict)
    comparisons: dict[str, xr.Dataset] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    simulated_against_flown: xr.Dataset | None = None

    def at_frequency(self, frequency_hz: float) -> "Validation":
        """Of a band, one tone's."""
        near_field, yardstick = (
            None if each is None else tone(each, frequency_hz)
            for each in (self.near_field, self.simulated_against_flown)
        )
        patterns, comparisons = (
            {label: tone(each, frequency_hz) for label, each in bands.items()}
            for bands in (self.patterns, self.comparisons)
        )
        return Validation(near_field, patterns, comparisons, self.notes, yardstick)

    def __repr__(self) -> str:
        lines = []
        if self.near_field is not None:
            lines.append(f"Fitted against measured near field: {self.near_field['misfit_db'].max().item():.1f} dB")
        for label, compared in self.comparisons.items():
            lines.append(f"Transformed against {label} patterns: {compared['rms_error_db'].max().item():.1f} dB")
        return "\n  ".join(["Validation, by the RMS difference of the worst port", *lines, *self.notes])


def validate(
    campaign: CampaignLike,
    result: xr.Dataset,
    others: Mapping[str, xr.Dataset] | None = None,
    *,
    progress: Progress = no_progress,
) -> Validation:
    """Set a result beside its samples, its simulated patterns and its far-field flights (Ciorba 2022, 4.4).

    Parameters
    ----------
    campaign
        That of the result: a campaign file, its folder, a catalog name or a loaded campaign.
    result
        From `transform` or `load`. One without error bars has not kept its samples, so they are corrected again.
    others
        By label, more patterns to compare it with, of any kind that `compare_patterns` takes.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    Validation
        `near_field` holds the `measured` signal, as self-calibration corrected it, and the `fitted` one by `sample` and
        `port`, for up to 2,500 samples of each `track`, with each port's `misfit_db`. They are magnitudes if the method
        uses no phase. `patterns` holds the "simulated" and "flown" ones where the campaign has any, and the `others`,
        as `overlay_patterns` takes them. `comparisons` holds `compare_patterns` of each. `notes` says in sentences
        what could not be compared, and why. With both kinds, `simulated_against_flown` compares them within the
        result's validity angle, as a yardstick (Ciorba 2022, figure 4.17).

    Examples
    --------
    >>> uavlab.validate("array4-faults", result).near_field["fitted"].dims
    ('sample', 'port')
    """
    campaign = load_campaign(campaign)
    parts, others = tones(result), others or {}
    dipoles_of(parts[-1])
    if "port" not in result.dims:
        raise UavlabError('validation needs a result with the dimension port; select one as in sel(port=["e01"])')
    _require_inputs_of(result, campaign)
    chosen, leads = _as_transformed(campaign, parts, progress)

    def at(frequency_hz: float) -> Validation:
        own = {label: tone(pattern, frequency_hz) for label, pattern in others.items()}
        return _validated(chosen.at(frequency_hz, progress), tone(result, frequency_hz), own, leads)

    frequencies_hz = about(result).frequencies_hz
    found = _stacked(each_tone(at, frequencies_hz)) if is_band(result) else at(frequencies_hz[0])
    progress("Done", 1.0)
    return found


def _as_transformed(campaign: Campaign, parts: list[xr.Dataset], progress: Progress) -> tuple[Tones, Leads]:
    """The tones of a result's flights, and their fit of the poses if samples are to be corrected with it again."""
    tracks = {each.track for part in parts for each in campaign.select_flights(about(part).flights)}
    if not any(about(part).poses_from_hz and not (has_kept_samples(part) or "beam_weight" in part) for part in parts):
        return Tones.of(campaign, frequency_hz=about(parts[0]).frequency_hz if len(parts) == 1 else None), {}
    chosen = Tones.of(campaign, [each.name for each in campaign.flights if each.track in tracks])
    return chosen, shared_fit(chosen, _options_of(parts[0]), progress)


def _options_of(result: xr.Dataset) -> TransformOptions:
    """A result from before self-calibration lacks that setting."""
    return checked(TransformOptions, cast(TransformOptions, {"self_calibration": False} | about(result).settings))


def _stacked(found: Mapping[float, Validation]) -> Validation:
    def band_of(pick: Callable[[Validation], xr.Dataset | None]) -> Any:
        parts = {frequency_hz: pick(each) for frequency_hz, each in found.items()}
        return None if any(part is None for part in parts.values()) else stack(parts)

    def bands_of(field: str) -> dict[str, xr.Dataset]:
        labels = [getattr(each, field).keys() for each in found.values()]
        shared = [label for label in labels[0] if all(label in each for each in labels)]
        return {label: stack({hz: getattr(each, field)[label] for hz, each in found.items()}) for label in shared}

    return Validation(
        band_of(lambda each: each.near_field),
        bands_of("patterns"),
        bands_of("comparisons"),
        list(dict.fromkeys(note for each in found.values() for note in each.notes)),
        band_of(lambda each: each.simulated_against_flown),
    )


def _validated(one: Tone, result: xr.Dataset, others: Mapping[str, xr.Dataset], leads: Leads) -> Validation:
    campaign, progress = one.campaign, one.progress
    notes: list[str] = []
    near_field, patterns = None, {}
    if "beam_weight" in result:
        notes.append("An array's beam has no samples or simulated pattern of its own; validate its elements")
    else:
        near_field = _near_field(replace(one, flights=about(result).flights), result, leads)
        readers = {
            "simulated": lambda: simulated_patterns(campaign, result),
            "flown": lambda: flown_patterns(campaign, result, notes),
        }
        for label, read in readers.items():
            progress(f"Reading the {label} patterns", 0.0)
            try:
                if (pattern := read()) is not None:
                    patterns[label] = pattern
            except UavlabError as error:
                notes.append(f"The {label} patterns cannot be read: {error}")
    comparisons = {label: compare_patterns(result, pattern) for label, pattern in others.items()}
    for label, pattern in list(patterns.items()):
        progress(f"Comparing with the {label} patterns", 0.0)
        try:
            comparisons.setdefault(label, compare_patterns(result, pattern))
        except UavlabError as error:
            notes.append(f"The {label} patterns cannot be compared: {error}")
            del patterns[label]
    yardstick = simulated_against_flown(result, **patterns) if len(patterns) == 2 else None
    return Validation(near_field, patterns | dict(others), comparisons, notes, yardstick)


def _require_inputs_of(result: xr.Dataset, campaign: Campaign) -> None:
    if about(result).campaign != campaign.title:
        raise campaign.error(f"the result is of the campaign {about(result).campaign}, and not of this one")


def _near_field(one: Tone, result: xr.Dataset, leads: Leads) -> xr.Dataset:
    uses_phase = METHODS[about(result).method].needs_phase
    if not has_kept_samples(result):
        result = result.assign(_samples_again(one, result, leads).data_vars)
    return near_field_fit(result, one.campaign, one.progress, uses_phase=uses_phase, is_gain=is_gain(result))


def _samples_again(one: Tone, result: xr.Dataset, leads: Leads) -> xr.Dataset:
    """The result's samples, read and corrected as they were for its fit, which has given their warnings."""
    campaign, options = one.campaign, _options_of(result)
    with silenced():
        samples = one.samples()
        before = about(result).checksums
        if changed := [name for name, digest in about(samples).checksums.items() if before.get(name, digest) != digest]:
            raise campaign.error(f"{changed[0]} has changed since the transform; transform again")
        samples = prepared_samples(one, samples, METHODS[about(result).method], options, leads)
        used, valid = select(samples, campaign, options["keep"])
        if options["trigger_m"]:
            used, valid = after_trigger(used, valid, campaign, options["trigger_m"])
    counts = pd.Series(valid.sum(0), used["port"].values).reindex(result["port"].values)
    if not np.array_equal(counts, result["samples_used"].values):
        raise campaign.error(
            "the result was fitted to other samples than the campaign gives. With error bars it keeps its own"
        )
    return kept_samples(used, valid).sel(port=result["port"].values)


def flown_patterns(campaign: Campaign, result: xr.Dataset, notes: list[str]) -> xr.Dataset | None:
    """Element patterns from the flights at the result's frequency that lie in the antenna's far field."""
    if not (far := far_field_flights(campaign, result)):
        return None
    if also_fitted := [name for name in far if name in about(result).flights]:
        notes.append(
            f"The far-field flight {some_names(also_fitted)} is among those fitted, so it is no independent test. "
            "Transform the near-field flights alone"
        )
    with silenced():
        flown = element_patterns(campaign, flights=far)
    notes += [f"Flown patterns: {line}" for line in about(flown).warnings]
    return flown


def comparison_table(compared: xr.Dataset) -> pd.DataFrame:
    """A comparison's figures as text, with one row a port."""
    if is_band(compared):
        tables = {f"{about(each).frequency_hz / 1e6:g}": comparison_table(each) for each in tones(compared)}
        return pd.concat(tables, names=["MHz"]).reset_index("MHz")
    table = pd.DataFrame({"port": compared["port"].values})
    for name, decimals in _FIGURES.items():
        if name in compared:
            table[name] = ["-" if np.isnan(value) else f"{value:.{decimals}f}" for value in compared[name].values]
    return table


def read_pair(first: Path, second: Path, port: str | None, frequency_hz: float | None) -> list[xr.Dataset]:
    """Two files of any kind of pattern, or their one `port`. A solver's file is read at the other's frequency."""
    saved = {path: load(path) for path in (first, second) if path.suffix.lower() in (".nc", ".csv")}
    stated = [hz for pattern in saved.values() for hz in about(pattern).frequencies_hz]
    frequency_hz = frequency_hz or (stated[0] if len(set(stated)) == 1 else None)
    if frequency_hz:
        saved = {path: tone(pattern, frequency_hz) for path, pattern in saved.items()}

    def read_solvers(path: Path) -> xr.Dataset:
        if frequency_hz or not any(map(is_band, saved.values())):
            return _read_solvers(path, frequency_hz)
        return stack({each: _read_solvers(path, each) for each in stated})

    patterns = [saved[path] if path in saved else read_solvers(path) for path in (first, second)]
    if port is None:
        return patterns
    for index, (path, pattern) in enumerate(zip((first, second), patterns, strict=True)):
        names = port_names(pattern) if "port" in pattern.coords else []
        if len(names) > 1 and port not in names:
            raise UavlabError(f"{path}: it has no port {port}, but {some_names(names)}")
        patterns[index] = with_ports(pattern, [port]) if len(names) > 1 else pattern
    return patterns


def _read_solvers(path: Path, frequency_hz: float | None) -> xr.Dataset:
    """One file, or all that match a name with {port} in it."""
    if "{port}" not in path.name:
        return read_pattern(path, frequency_hz)
    before, _, after = map(re.escape, path.name.partition("{port}"))
    matches = {each: re.fullmatch(f"{before}(.+){after}", each.name) for each in sorted(path.parent.glob("*"))}
    tables = {match[1]: read_pattern(each, frequency_hz) for each, match in matches.items() if match}
    if not tables:
        raise UavlabError(f"{path}: no file has such a name")
    if several := [port for port, table in tables.items() if table.sizes["port"] > 1]:
        raise UavlabError(f"{path}: the file of {several[0]} holds several feeds; compare it alone")
    return joined_ports({port: table.isel(port=0).drop_vars("port") for port, table in tables.items()}, path)
