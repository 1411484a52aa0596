"""What self-calibration found, as labelled arrays and in plain sentences."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..formats.frequencies import megahertz
from ..metadata import about
from ..reporting import Finding
from ..samples.dataset import names_in
from ..samples.flags import Flag, is_flagged
from .fitted import FLIGHT, Fitted, ticks_of
from .gain_terms import GainStep, ReceiverDrift, Saturation, TransmitterLevel
from .pose_terms import (
    AttitudeWander,
    ClockOffset,
    HeadingBias,
    HeightOffset,
    LeverArm,
    LogOffset,
    PositionJump,
    PositionWander,
    ReferenceOffset,
    creeping_floats,
)
from .terms import DECIBELS_A_NEPER, SHIFTS, Audience, Effect, SharedTerm, Statement, Term, Times, effects_of

_FEW_OUTLIERS, _MANY_OUTLIERS = 5, 0.05
"""The count from which a flight's outliers are a finding, and the share of its values from which they thin the scan."""
ROUGH_PHASE = (
    "Without a reference, one phase for each direction, shared by all ports, is only roughly known. The magnitudes, "
    "the calibration, the array's beam and the visibilities do not depend on it"
)


def not_calibrated(samples: xr.Dataset, campaign: Campaign, reason: str) -> tuple[xr.Dataset, list[Statement]]:
    """The report of no corrections, for a `reason` that completes "Not self-calibrated, because"."""
    table, findings = _uncorrected_flights(samples, campaign)
    text = f"Not self-calibrated, because {reason}. The log and the levels are taken as given"
    return table, [*findings, text]


def was_calibrated(dataset: xr.Dataset) -> bool:
    """Whether the errors of samples, or of a result's samples, were fitted."""
    return "origin_offset_m" in dataset


def report(
    fitted: Fitted, samples: xr.Dataset, campaign: Campaign, stated: Campaign
) -> tuple[xr.Dataset, list[Statement]]:
    """The corrections by flight, by port and along each flight, for `samples` as they were before.

    The samples were read under `campaign`, whose clocks a search may have moved from those of the user's, `stated`.
    """
    table, of_outliers = _uncorrected_flights(samples, campaign)
    audience = audience_of(fitted, campaign, stated)
    findings = [each for term in fitted.told_terms for each in term.findings(audience)]
    findings += [*creeping_floats(fitted.of_kind(PositionWander), audience.wavelength_m), *of_outliers]
    traces = _traces(fitted, samples)
    _fill_flights(table, fitted, traces, findings)
    by_port = _by_port(fitted, list(table[FLIGHT].values)).assign(fitted.remaining_errors(samples).data_vars)
    parts = [table, traces, by_port.reindex(port=samples["port"].values), _offsets(fitted, campaign)]
    tables = xr.merge(parts, compat="override", join="exact")
    return tables, [*findings, *_summary(fitted, table, campaign)]


def audience_of(fitted: Fitted, campaign: Campaign, stated: Campaign) -> Audience:
    return Audience(stated, campaign, fitted.corrections.channels, about(fitted.rows.samples).wavelength_m)


def _outlier_counts(bits: np.ndarray) -> tuple[int, int]:
    """The values that are spikes, and the samples with interference."""
    return int(is_flagged(bits, Flag.SPIKE).sum()), int(is_flagged(bits, Flag.INTERFERENCE).any(axis=1).sum())


def outlier_statements(flight: str, bits: np.ndarray) -> list[Statement]:
    """What the flags (sample, port) of a flight leave out. A few outliers are no finding."""
    spikes, bursts = _outlier_counts(bits)
    told: list[Statement] = []
    for code, count, total, what in (
        ("spikes", spikes, bits.size, f"spike{'s' * (spikes != 1)}"),
        ("interference", bursts, len(bits), f"sample{'s' * (bursts != 1)} with interference"),
    ):
        text = f"{flight}: left out {count:,} {what}"
        if count >= _FEW_OUTLIERS:
            told.append(Finding(code, "caution" if count > _MANY_OUTLIERS * total else "note", text, flight))
        elif count:
            told.append(text)
    return told


def _uncorrected_flights(samples: xr.Dataset, campaign: Campaign) -> tuple[xr.Dataset, list[Statement]]:
    """The table by flight with nothing but the stated clocks and the outliers, and the findings of those."""
    flights, rows = campaign.select_flights(names_in(samples["flight"].values)), []
    findings: list[Statement] = []
    for flight in flights:
        bits = samples["flags"].values[samples["flight"].values == flight.name]
        spikes, bursts = _outlier_counts(bits)
        rows.append(
            {
                "clock_offset_s": flight.clock_offset_s,
                "yaw_offset_deg": 0.0,
                "clock_sigma_s": np.nan,
                "yaw_sigma_deg": np.nan,
                "position_rms_m": 0.0,
                "position_jumps": 0,
                "yaw_rms_deg": 0.0,
                "transmitter_drift_db": 0.0,
                "spike_values": spikes,
                "interference_samples": bursts,
            }
        )
        findings += outlier_statements(flight.name, bits)
    columns = {key: (FLIGHT, [row[key] for row in rows]) for key in rows[0]}
    return xr.Dataset(columns, {FLIGHT: [flight.name for flight in flights]}), findings


def _fill_flights(table: xr.Dataset, fitted: Fitted, traces: xr.Dataset, findings: list[Statement]) -> None:
    for term in fitted.estimate.terms + fitted.estimate.rejected:
        own = {FLIGHT: term.flights}
        if isinstance(term, ClockOffset):
            table["clock_offset_s"].loc[own] += term.values[0]
            table["clock_sigma_s"].loc[own] = term.errors[0]
        elif isinstance(term, HeadingBias):
            table["yaw_offset_deg"].loc[own] = np.degrees(term.values[0])
            table["yaw_sigma_deg"].loc[own] = np.degrees(term.errors[0])
        elif isinstance(term, TransmitterLevel):
            table["transmitter_drift_db"].loc[own] = [term.change_db(name) for name in term.flights]
    for index, name in enumerate(table[FLIGHT].values):
        trace = traces.isel(tick=traces["tick_flight"].values == name)
        ticks, yaws_deg = (
            max(trace.sizes["tick"], 1),
            trace["yaw_error_deg"].values - table["yaw_offset_deg"].values[index],
        )
        table["position_rms_m"][index] = np.linalg.norm(trace["position_correction_m"]) / np.sqrt(ticks)
        table["yaw_rms_deg"][index] = np.linalg.norm(yaws_deg) / np.sqrt(ticks)
        table["position_jumps"][index] = sum(
            isinstance(each, Finding) and (each.code, each.flight) == (PositionJump.code, name) for each in findings
        )


def _traces(fitted: Fitted, samples: xr.Dataset) -> xr.Dataset:
    """What is added to each flight's log, twice a second while it measures."""
    ticks, along = ticks_of(samples)
    effects = fitted.corrections.effects(ticks)
    return along.assign(
        position_correction_m=(("tick", "xyz"), effects[:, SHIFTS], {"long_name": "true less logged"}),
        yaw_error_deg=("tick", np.degrees(effects[:, Effect.TURN]), {"long_name": "logged less true"}),
        transmitter_level_db=("tick", DECIBELS_A_NEPER * effects[:, Effect.LEVEL]),
    )


def _by_port(fitted: Fitted, flights: list[str]) -> xr.Dataset:
    """Each receiver's drift from the first sample to the last, its saturation, and its gain in each flight."""
    channels = fitted.corrections.channels
    columns = dict.fromkeys(["receiver_drift_db", "receiver_drift_deg", "saturation_db"], np.zeros(len(channels)))
    columns |= {f"receiver_drift_{term.unit_name}": term.change for term in fitted.of_kind(ReceiverDrift)}
    for saturation in fitted.of_kind(Saturation):
        columns["saturation_db"] = saturation.loss_db
    steps = np.zeros((len(flights), len(channels), 2))
    for term in fitted.of_kind(GainStep):
        steps[flights.index(term.flights[0])] = term.values
    of_steps = {"long_name": "the receiver's gain against that in the first flight"}
    return xr.Dataset({name: ("port", each) for name, each in columns.items()}, {"port": channels}).assign(
        gain_step_db=((FLIGHT, "port"), DECIBELS_A_NEPER * steps[..., 0], of_steps),
        gain_step_deg=((FLIGHT, "port"), np.angle(np.exp(1j * steps[..., 1]), deg=True), of_steps),
    )


def _offsets(fitted: Fitted, campaign: Campaign) -> xr.Dataset:
    constants = [*fitted.of_kind(LogOffset), *fitted.of_kind(HeightOffset), *fitted.of_kind(LeverArm)]
    effects = effects_of(constants, Times(np.array([""]), np.zeros(1)), Effect.ANTENNA)[0]
    offsets = xr.Dataset(
        {
            "origin_offset_m": ("xyz", effects[SHIFTS], {"long_name": "added to every logged position"}),
            "lever_arm_offset_m": ("xyz", effects[Effect.LEVER_ARM :], {"long_name": "added to it, in body axes"}),
        }
    )
    if ports := [each.port for each in campaign.references]:
        moved = {
            fitted.corrections.channels[channel]: term.values[:, 0]
            for term in fitted.of_kind(ReferenceOffset)
            for channel in term.channels
            if term in fitted.applied_terms
        }
        offsets_m = [moved.get(port, np.zeros(3)) for port in ports]
        offsets["reference_offset_m"] = ("reference", "xyz"), offsets_m, {"long_name": "true less stated"}
        offsets = offsets.assign_coords(reference=ports)
    return offsets


def _summary(fitted: Fitted, table: xr.Dataset, campaign: Campaign) -> Iterator[Statement]:
    """What was and was not applied."""
    estimate = fitted.estimate
    for rivals in estimate.rivals:
        causes = ", or ".join(f"a {term.name} of {term.size}" for term in rivals if isinstance(term, SharedTerm))
        text = f"The samples show {causes}. They cannot tell which, so nothing is moved. Check each of them"
        yield Finding(rivals[0].code, "caution", text)
    if position := fitted.of_kind(PositionWander):
        size_mm = 1e3 * np.sqrt(sum(np.median(np.sum(term.values**2, axis=0)) for term in position))
        yield f"The log's position is typically {size_mm:.{int(size_mm < 10)}f} mm off"
    if fitted.of_kind(AttitudeWander):
        yield f"The log's yaw wanders by {table['yaw_rms_deg'].mean().item():.1f}° RMS"
    for name in fitted.doubtful_flights:
        text = (
            f"{name}: its samples fit neither the other flights nor the references. Run `uavlab check`, or leave it out"
        )
        yield Finding("flight_unexplained", "poor", text, name)
    applied = _names(fitted.applied_terms)
    if fitted.poses_from_hz:
        yield f"The tones share the poses that were fitted at {megahertz(fitted.poses_from_hz)}"
    elif applied:
        before_db, after_db = estimate.residual_db
        yield f"Correcting this takes the misfit from {before_db:.0f} to {after_db:.0f} dB"
    named = applied + _names([term for each in estimate.rivals for term in each]) + [PositionJump.name]
    if absent := [name for name in _names(estimate.rejected + fitted.of_kind(ReferenceOffset)) if name not in named]:
        yield f"Not applied, as the data cannot tell them from none: {', '.join(absent)}"
    if not campaign.references:
        yield f"Not determined without a reference: {HeadingBias.name}, {TransmitterLevel.name}"


def _names(terms: list[Term]) -> list[str]:
    return list(dict.fromkeys(term.name for term in terms))
