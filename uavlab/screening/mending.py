"""Screen samples, and undo what is beyond doubt."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Flight
from ..metadata import about, record
from ..reporting import Finding
from ..samples.alignment import Traces
from ..samples.dataset import by_flight
from ..samples.flags import Flag
from ..self_calibration.calibration import with_level_spikes
from ..self_calibration.corrections import retimed
from .clock_steps import clock_changes
from .signals import lost_values
from .visibilities import without_visibilities
from .wiring import swapped_ports

_STEP = "screened the recordings"


def screened(
    samples: xr.Dataset, campaign: Campaign, *, mends_clocks: bool = True, has_steady_clocks: bool = False
) -> xr.Dataset:
    """The samples without their noise, with swapped ports put back, and perhaps with their clocks' steps undone.

    The findings are recorded in the result, and are left to the caller to issue. Another tone may have shown that it
    `has_steady_clocks`.
    """
    if _STEP in about(samples).history:
        return samples
    samples, of_correlator = without_visibilities(samples, campaign)
    samples, findings = without_lost_values(samples, campaign)
    swaps = swapped_ports(samples, campaign)
    samples = _rewired(samples, swaps)
    findings = [replace(each, port=swaps.get(each.flight, {}).get(each.port, each.port)) for each in findings]
    findings += [*of_correlator, *_swap_findings(swaps)]
    delays_s = np.zeros(samples.sizes["sample"])
    for name, own in by_flight(samples).items():
        (flight,) = campaign.select_flights([name])
        if flight.pose and not has_steady_clocks:
            delays_s[samples["flight"].values == name], of_steps = _step_delays(own, campaign, flight, mends_clocks)
            findings += of_steps
    if delays_s.any():
        samples = retimed(samples, campaign, delays_s)
    return record(samples, _STEP, findings=findings)


def without_lost_values(samples: xr.Dataset, campaign: Campaign) -> tuple[xr.Dataset, list[Finding]]:
    """With the values that are only noise flagged as missing."""
    lost, findings = lost_values(samples, campaign)
    if lost.any():
        value, flags = (samples.variables[name] for name in ("value", "flags"))
        samples = samples.assign(
            value=value.copy(data=np.where(lost, np.nan, value.values)),
            flags=flags.copy(data=flags.values | lost * np.uint16(Flag.MISSING)),
        )
    return samples, findings


def _rewired(samples: xr.Dataset, swaps: dict[str, dict[str, str]]) -> xr.Dataset:
    for name in ("value", "flags") if swaps else ():
        variable = samples.variables[name].copy()
        for flight, wiring in swaps.items():
            rows = np.flatnonzero(samples["flight"].values == flight)
            stated, real = (samples.indexes["port"].get_indexer(list(each)) for each in (wiring, wiring.values()))
            variable.values[np.ix_(rows, real)] = variable.values[np.ix_(rows, stated)]
        samples = samples.assign({name: variable})
    return samples


def _swap_findings(swaps: dict[str, dict[str, str]]) -> list[Finding]:
    """One for each set of swaps, however many flights have it."""
    flights_of: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for flight, wiring in swaps.items():
        flights_of.setdefault(tuple(sorted(wiring.items())), []).append(flight)
    findings = []
    for pairs, flights in flights_of.items():
        ports = [stated for stated, _ in pairs]
        text = (
            f"Ports {_listed(ports)} are swapped in flight{'s' * (len(flights) > 1)} {_listed(flights)} (corrected). "
            f"By the layout, {_listed([f'channel {stated} is {real}' for stated, real in pairs])}. "
            "Mend `channels`, or else the layout"
        )
        findings.append(Finding("ports_swapped", "caution", text, flights[0] if len(flights) == 1 else "", ports[0]))
    return findings


def _listed(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _step_delays(
    samples: xr.Dataset, campaign: Campaign, flight: Flight, mends: bool
) -> tuple[np.ndarray, list[Finding]]:
    """What to add to the times of one flight's samples, and why."""
    times_s = samples["time_s"].values - samples["time_s"].values[0]
    delays_s, findings = np.zeros(len(times_s)), []
    changes = clock_changes(Traces(samples, campaign))
    if changes:  # a burst of interference can pass for one, but is too slow to look for in every flight
        changes = clock_changes(Traces(with_level_spikes(samples), campaign))
    for change in changes:
        delays_s += change.delays_s(times_s) * mends
        if change.is_step:
            what = (
                "samples were dropped, or the clock stepped back" if change.change_s > 0 else "the clock jumped ahead"
            )
            text = f"At {change.start_s:.1f} s into flight {flight.name}, {what}, by {abs(change.change_s):.2f} s"
        else:
            text = (
                f"The receiver's clock {'loses' if change.change_s > 0 else 'gains'} {abs(change.change_s):.2f} s "
                f"during flight {flight.name}, as with a wrong sample rate"
            )
        text += ". Self-calibration corrects it" if mends else ". Only self-calibration would correct it"
        code = "clock_step" if change.is_step else "clock_drift"
        findings.append(Finding(code, "caution" if mends else "poor", text, flight.name))
    return delays_s, findings
