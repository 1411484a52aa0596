"""What self-calibration found, as labelled arrays and in plain sentences."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Flight
from ..metadata import about
from ..samples.dataset import names_in
from ..samples.flags import Flag, runs_of, usable
from .corrections import Corrections
from .terms import SHIFTS, Effect, Term, effects_of, remaining_errors

FLIGHT = "calibrated_flight"
"""The report's dimension of flights. Samples have a coordinate `flight` already; a result calls it that."""
_TICK_S = 0.5
_DB = 20 / np.log(10)
_NAMES = {
    "clock": "clock offset",
    "heading": "heading bias",
    "position": "slow position error",
    "attitude": "slow attitude error",
    "level": "transmitter drift",
    "receiver": "receiver drift",
    "reference": "reference offset",
}
_NEEDS_REFERENCE = ("heading", "level")


@dataclass(frozen=True)
class Sentence:
    """One finding. It `is_fault` if the user should mend the equipment or the campaign file."""

    text: str
    is_fault: bool = False
    is_corrected: bool = True


def report(
    found: Corrections, samples: xr.Dataset, campaign: Campaign, stated: Campaign
) -> tuple[xr.Dataset, list[Sentence]]:
    """The corrections by flight, by port and along each flight, for `samples` as they were before.

    The samples were read under `campaign`, whose clocks a search may have moved from those of the user's, `stated`.
    """
    flights = names_in(samples["flight"].values)
    traces = [_trace(found, samples, name) for name in flights]
    wavelength_m = about(samples).wavelength_m
    rows, sentences = [], []
    for flight, trace in zip(campaign.select_flights(flights), traces, strict=True):
        name = flight.name
        stretches = _bad_stretches(found, trace, wavelength_m)
        bits = samples["flags"].values[samples["flight"].values == name]
        rows.append(_flight_row(found, name, trace, flight.clock_offset_s, stretches, bits))
        sentences += _flight_sentences(stated.select_flights([name])[0], rows[-1], stretches)
    dataset = xr.Dataset({key: (FLIGHT, [row[key] for row in rows]) for key in rows[0]}, {FLIGHT: flights})
    if not found.reason:
        dataset = dataset.merge(xr.concat(traces, "tick").drop_vars("wander_m")).merge(_by_port(found, samples))
        origin_m = [term.values[0] for term in found.of_kind("origin")] or [0.0] * 3
        dataset["origin_offset_m"] = "xyz", origin_m, {"long_name": "added to every logged position"}
        sentences += _shared_sentences(found, dataset, wavelength_m)
    return dataset, [*sentences, *_verdict(found, campaign)]


def _trace(found: Corrections, samples: xr.Dataset, flight: str) -> xr.Dataset:
    """What is added to one flight's log, twice a second while it measures."""
    rows = samples["flight"].values == flight
    times_s = samples["time_s"].values[rows]
    measuring_s = times_s[usable(samples)[rows].any(1) & np.isfinite(times_s)]
    ticks_s = (
        np.arange(measuring_s.min(), measuring_s.max(), _TICK_S) if len(measuring_s) and found.terms else np.zeros(0)
    )
    effects = found.effects(np.full(len(ticks_s), flight), ticks_s)
    wander_m = effects_of(found.of_kind("position"), np.full(len(ticks_s), flight), ticks_s, Effect.LEVEL)[:, SHIFTS]
    remaining = remaining_errors(found.terms, flight, ticks_s + effects[:, Effect.DELAY])
    return xr.Dataset(
        {
            "remaining_error": (("tick", "effect", "draw"), remaining),
            "wander_m": ("tick", np.linalg.norm(wander_m, axis=1)),
            "position_correction_m": (("tick", "xyz"), effects[:, SHIFTS], {"long_name": "true less logged"}),
            "yaw_error_deg": ("tick", np.degrees(effects[:, Effect.TURN]), {"long_name": "logged less true"}),
            "transmitter_level_db": ("tick", _DB * effects[:, Effect.LEVEL]),
        },
        {"tick_flight": ("tick", np.full(len(ticks_s), flight)), "tick_s": ("tick", ticks_s - times_s.min())},
    )


def _position_errors_m(found: Corrections, trace: xr.Dataset) -> np.ndarray:
    """The size of the correction at each tick, without an offset of the whole log."""
    origin_m = [term.values[0] for term in found.of_kind("origin")] or 0
    return np.linalg.norm(trace["position_correction_m"].values - origin_m, axis=1)


def _bad_stretches(found: Corrections, trace: xr.Dataset, wavelength_m: float) -> list[tuple[float, float, float]]:
    """The start, the stop and the size of each stretch whose position is far worse than the flight's usual one."""
    sizes_m, ticks_s = _position_errors_m(found, trace), trace["tick_s"].values
    if not len(sizes_m):
        return []
    usual_m, stretches = max(float(np.median(trace["wander_m"])), 0.01 * wavelength_m), []
    for first, stop in runs_of(sizes_m > 2.5 * usual_m):
        size_m = float(np.median(sizes_m[first:stop]))
        # The usual errors reach that size too, but not for long.
        if size_m > (3 if (stop - first) * _TICK_S > 10 else 4.5) * usual_m and stop - first > 4:
            stretches.append((ticks_s[first], ticks_s[stop - 1], size_m))
    return stretches


def _flight_row(
    found: Corrections, flight: str, trace: xr.Dataset, stated_s: float, stretches: list, bits: np.ndarray
) -> dict[str, float]:
    def constant(kind: str) -> tuple[float, float]:
        """The value that is applied, and the standard error of its fit."""
        fitted = [term for term in found.terms + found.rejected if term.kind == kind and term.flight == flight]
        return (fitted[0].values[0], fitted[0].errors[0]) if fitted else (0.0, np.nan)

    def rms(values: np.ndarray) -> float:
        return float(np.sqrt(np.sum(values**2) / max(len(values), 1)))

    (delay_s, delay_error_s), (yaw_deg, yaw_error_deg) = constant("clock"), np.degrees(constant("heading"))
    levels_db = trace["transmitter_level_db"].values
    return {
        "clock_offset_s": stated_s + delay_s,
        "yaw_offset_deg": yaw_deg,
        "clock_sigma_s": delay_error_s,
        "yaw_sigma_deg": yaw_error_deg,
        "position_rms_m": rms(trace["position_correction_m"].values),
        "position_jumps": len(stretches),
        "yaw_rms_deg": rms(trace["yaw_error_deg"].values - yaw_deg),
        "transmitter_drift_db": float(levels_db[-1] - levels_db[0]) if len(levels_db) else 0.0,
        "spike_values": int(np.count_nonzero(bits & np.uint16(Flag.SPIKE))),
        "interference_samples": int(np.count_nonzero((bits & np.uint16(Flag.INTERFERENCE)).any(1))),
    }


def _flight_sentences(flight: Flight, row: dict[str, float], stretches: list) -> list[Sentence]:
    sentences = []
    if delay_s := row["clock_offset_s"] - flight.clock_offset_s:
        text = (
            f"the receiver's clock is {abs(delay_s):.3f} ± {max(row['clock_sigma_s'], 0.001):.3f} s "
            f"{'behind' if delay_s > 0 else 'ahead of'} the log's"
        )
        if 16.5 < abs(delay_s) < 18.5:
            text += ", as GPS time is against UTC"
        if flight.pose and abs(delay_s) > 0.02:
            text += f". Set clock_offset_s = {row['clock_offset_s']:.3f} to have that in every job"
        sentences.append(Sentence(text, abs(delay_s) > 0.02))
    if abs(yaw_deg := row["yaw_offset_deg"]) > 2 * row["yaw_sigma_deg"]:
        text = (
            f"the compass reads {abs(yaw_deg):.1f} ± {max(row['yaw_sigma_deg'], 0.1):.1f}° too "
            f"{'high' if yaw_deg > 0 else 'low'}, or the probe is mounted that far off the heading"
        )
        sentences.append(Sentence(text, abs(yaw_deg) > 2))
    if stretches:
        worst = sorted(sorted(stretches, key=lambda each: -each[2])[:4])
        places = [f"by {size_m:.2f} m from {start:.0f} to {stop:.0f} s" for start, stop, size_m in worst]
        more = f", and {len(stretches) - len(worst)} more times" if len(stretches) > len(worst) else ""
        sentences.append(Sentence(f"the position jumps, as in an RTK float episode: {', '.join(places)}{more}", True))
    if abs(drift_db := row["transmitter_drift_db"]) >= 0.1:
        text = f"the transmitter's level drifts {'up' if drift_db > 0 else 'down'} by {abs(drift_db):.1f} dB"
        sentences.append(Sentence(text, abs(drift_db) > 1))
    counts = {"value(s) with spikes": row["spike_values"], "sample(s) with interference": row["interference_samples"]}
    if any(counts.values()):
        listed = " and ".join(f"{count:,} {what}" for what, count in counts.items() if count)
        sentences.append(Sentence(f"{listed} are left out", sum(counts.values()) >= 10, is_corrected=False))
    return [replace(each, text=f"{flight.name}: {each.text}") for each in sentences]


def _by_port(found: Corrections, samples: xr.Dataset) -> xr.Dataset:
    """Each receiver's drift from the first sample to the last, and its saturation."""
    dataset = xr.Dataset()
    if receivers := found.receivers:
        spans = sorted(receivers.time.spans_s.items(), key=lambda item: item[1])
        ends = np.array([spans[0][0], spans[-1][0]]), np.array([spans[0][1][0], spans[-1][1][1]])
        first, last = receivers.time.drift_shapes(*ends) @ receivers.drifts
        columns = {
            "receiver_drift_db": _DB * (last - first).real,
            "receiver_drift_deg": np.degrees((last - first).imag),
            "saturation_db": receivers.saturation_db,
        }
        dataset = xr.Dataset({name: ("port", each) for name, each in columns.items()}, {"port": receivers.ports})
        dataset = dataset.reindex(port=samples["port"].values)
    return dataset


def _shared_sentences(found: Corrections, dataset: xr.Dataset, wavelength_m: float) -> list[Sentence]:
    sentences = []
    for place in sorted(set(found.places.values())):
        terms = [term for term in found.of_kind("reference") if (term.effect - Effect.REFERENCE) // 3 == place]
        if terms:
            ports = ", ".join(port for port, each in found.places.items() if each == place)
            text = f"The reference {ports} is misplaced: as the log sees it, it stands {_vector(terms)} from position_m"
            if found.unexplained_shift_m is not None:
                text += ". Less likely, the whole antenna stands the other way from its layout"
            sentences.append(Sentence(text, max(abs(term.values[0]) for term in terms) > 0.04 * wavelength_m))
    if terms := found.of_kind("origin"):
        text = f"The whole log is displaced against the layout and the reference: {_vector(terms)} is added to it"
        sentences.append(Sentence(f"{text}. Check the site and the RTK base", True))
    if found.unexplained_shift_m is not None and not found.of_kind("reference"):
        east, north, up = found.unexplained_shift_m
        text = (
            f"All elements seem to stand ({east:.2f}, {north:.2f}, {up:.2f}) m from their places in the layout. Either "
            "they do, or the reference is misplaced the other way, and then the patterns' phase is tilted. The data "
            "cannot tell which, so nothing is moved. Survey the reference's position_m"
        )
        sentences.append(Sentence(text, is_fault=True, is_corrected=False))
    if found.of_kind("position"):
        size_mm = 1e3 * float(np.median(_position_errors_m(found, dataset)))
        sentences.append(Sentence(f"The log's position is typically {size_mm:.{int(size_mm < 10)}f} mm off"))
    if found.of_kind("attitude"):
        sentences.append(Sentence(f"The log's yaw wanders by {dataset['yaw_rms_deg'].mean().item():.1f}° RMS"))
    if found.receivers and found.receivers.drifts.any():
        gain_db, phase_deg = (abs(dataset[f"receiver_drift_{unit}"]).max().item() for unit in ("db", "deg"))
        sizes = [f"{gain_db:.2f} dB"] * (gain_db > 0) + [f"{phase_deg:.1f}°"] * (phase_deg > 0)
        sentences.append(Sentence(f"The receivers drift by up to {' and '.join(sizes)}"))
    if found.receivers and (losses_db := found.receivers.saturation_db).any():
        ports = ", ".join(np.array(found.receivers.ports)[losses_db != 0])
        text = f"Soft saturation at port {ports}: the strongest samples have lost up to {losses_db.max():.1f} dB"
        sentences.append(Sentence(f"{text}. The correction is rough, so lower the transmitter's power", True, False))
    return sentences


def _vector(terms: list[Term]) -> str:
    values = ", ".join(f"{term.values[0]:.2f}" for term in terms)
    return f"({values}) ± {max(0.01, *(term.errors[0] for term in terms)):.2f} m"


def _verdict(found: Corrections, campaign: Campaign) -> list[Sentence]:
    """What was and was not applied."""
    if found.reason:
        return [Sentence(f"Not self-calibrated, because {found.reason}. The log and the levels are taken as given")]
    applied = {term.kind for term in found.terms}
    applied |= {"receiver"} if found.receivers and found.receivers.drifts.any() else set()
    applied |= {"reference"} if "origin" in applied else set()
    unseen = [] if campaign.references else list(_NEEDS_REFERENCE)
    tried = {term.kind for term in found.rejected} | ({"receiver"} if found.receivers else set())
    advice = "its samples fit neither the other flights nor the references. Run `uavlab check`, or leave it out"
    sentences = [Sentence(f"{name}: {advice}", is_fault=True, is_corrected=False) for name in found.doubtful_flights]
    if applied or (found.receivers and found.receivers.saturations.any()):
        before_db, after_db = found.residual_db
        sentences.append(Sentence(f"Correcting this takes the misfit from {before_db:.0f} to {after_db:.0f} dB"))
    if absent := [name for kind, name in _NAMES.items() if kind in tried - applied]:
        sentences.append(Sentence(f"Not applied, as the data cannot tell them from none: {', '.join(absent)}"))
    if not found.receivers:
        unfitted = ", ".join(_NAMES[kind] for kind in ("heading", "level", "receiver", "reference"))
        sentences.append(Sentence(f"Not fitted for so large an array: {unfitted}"))
    elif unseen:
        sentences.append(Sentence(f"Not determined without a reference: {', '.join(_NAMES[kind] for kind in unseen)}"))
    return sentences
