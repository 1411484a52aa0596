"""Recover the phase of an untethered transmitter from reference antennas (Ciorba 2022, section 2.2).

A reference r receives v_r = c_r g_r exp(j psi): its chain's unknown gain c_r, a response g_r that
follows from its pattern and the probe's pose (2.17), and the transmitter's drifting phase psi.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Reference
from ..metadata import about, record
from ..reporting import collect_findings, short_path, warn
from .dataset import names_in
from .flags import Flag, is_flagged, usable
from .response import expected_response

_WEAK = 0.1
"""A response this far below that of a clear, polarisation-matched path is at the mercy of small errors of pose."""
_STRETCHES = 20


@dataclass(frozen=True)
class ReferencePhase:
    """What the references say of the transmitter.

    Attributes
    ----------
    drift, match
        (sample,): its phase in radians, NaN where no reference is heard; and the references' response against that to a
        matched probe.
    chains
        By `reference`, the phase and the gain of its chain against the first. NaN for one that does not work.
    """

    drift: np.ndarray
    match: np.ndarray
    chains: xr.Dataset

    @property
    def working_ports(self) -> list[str]:
        return list(self.chains["chain_phase_deg"].to_series().dropna().index)


def remove_drift(samples: xr.Dataset, campaign: Campaign, references: list[Reference] | None = None) -> xr.Dataset:
    """Samples without the transmitter's phase, referred to the first reference's chain: by default the campaign's."""
    if not about(samples).has_phase:
        raise campaign.error("the recordings hold power alone, so there is no phase to reconstruct")
    if about(samples).phase == "coherent":
        return samples
    with collect_findings() as findings:
        found = reference_phase(samples, campaign, references)
        _report_lost(samples, np.isnan(found.drift))
    weight = samples.variables["weight"]
    weights = weight.values * found.match**2 / (found.match**2 + 4 * _WEAK**2)
    coherent = without_phase(samples, found.drift).assign(found.chains.data_vars)
    coherent["weight"] = weight.copy(data=weights)
    ports = list(found.chains["reference"].values)
    return record(
        coherent,
        f"reconstructed the phase from {', '.join(ports)}",
        findings=findings,
        checksums=campaign.checksums(each.pattern for each in references or campaign.references if each.port in ports),
    )


def without_phase(samples: xr.Dataset, drift: np.ndarray) -> xr.Dataset:
    """Coherent samples, given the transmitter's phase `drift` (sample,) that is still in them. NaN marks a loss."""
    lost = np.isnan(drift)
    correction = np.exp(-1j * np.nan_to_num(drift)).astype(np.complex64)
    correction[lost] = np.nan
    earlier_deg = samples["transmitter_phase_deg"].values if "transmitter_phase_deg" in samples else 0
    # Bare variables, as a copy of a DataArray would copy its coordinates, and assigning it would compare them.
    value, flags = (samples.variables[name] for name in ("value", "flags"))
    return samples.assign(
        value=value.copy(data=value.values * correction[:, None]),
        flags=flags.copy(data=flags.values | (lost[:, None] * np.uint16(Flag.NO_REFERENCE))),
        transmitter_phase_deg=("sample", (np.degrees(drift) + earlier_deg + 180) % 360 - 180, {"units": "degree"}),
    ).assign_attrs(phase="coherent")


def reference_phase(
    samples: xr.Dataset, campaign: Campaign, references: list[Reference] | None = None
) -> ReferencePhase:
    """The phase that the `references` see in complex samples, if their files are right."""
    references = campaign.references if references is None else references
    recorded = [reference for reference in references if reference.port in samples["port"].values]
    if not recorded:
        raise campaign.error("none of the chosen flights recorded a working [[reference]] port")

    received = samples.sel(port=[reference.port for reference in recorded])
    expectations = [expected_response(received.sel(port=each.port), campaign, each) for each in recorded]
    response, matched = (np.column_stack(each) for each in zip(*expectations, strict=True))
    # Limiting keeps the phase nearly right, so a clipped reference serves where no other does.
    good = usable(received, ["takeoff", "landing", "turn", "clipped"]) & (matched > 0)
    signal, response = np.where(good, received["value"].values, 0), np.where(good, response, 0)
    steady = good & usable(received)
    magnitudes, misfits = _chain_magnitudes(signal, response, steady)
    working = _working_references(campaign, recorded, misfits)
    signal, response, matched = signal * working, response * working, matched * (good & working)

    # Each of these is exp(j psi) times its chain's phase factor, as long as the signal deserves trust.
    trust = working / np.maximum(misfits, 0.02) ** 2
    trust /= trust.max()
    scale = np.sqrt(trust) / np.maximum(np.sqrt(np.mean(np.abs(response) ** 2, axis=0)), 1e-300)
    heard, expected, matched = signal / magnitudes * scale, response * scale, matched * scale
    votes = heard * expected.conj()
    chains, spreads = _chain_phases(recorded, votes * steady, working)
    total = votes @ np.exp(-1j * chains)

    strength = np.sum(np.abs(expected) ** 2, axis=1)
    match = np.sqrt(strength / np.maximum(np.max(matched**2, axis=1), 1e-300))
    lost = (match < _WEAK) | (np.abs(total) <= _WEAK * strength)
    if lost[np.isfinite(samples["position_m"].values[:, 0])].all():
        raise campaign.error("no sample has a reference signal strong enough to give its phase")
    by_reference = {
        "chain_phase_deg": np.degrees(chains),
        "chain_phase_uncertainty_deg": np.degrees(spreads),
        "chain_gain_db": 20 * np.log10(magnitudes / magnitudes[working.argmax()]),
    }
    variables = {name: ("reference", np.where(working, values, np.nan)) for name, values in by_reference.items()}
    table = xr.Dataset(variables, {"reference": [reference.port for reference in recorded]})
    return ReferencePhase(np.where(lost, np.nan, np.angle(total)), match, table)


def _chain_magnitudes(signal: np.ndarray, response: np.ndarray, steady: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """|c_r|, and the share of each reference's magnitude that its pattern does not explain."""
    heard, expected = np.abs(signal).astype(float) * steady, np.abs(response) * steady
    overlap = np.sum(heard * expected, axis=0)
    heard_power, expected_power = np.sum(heard**2, axis=0), np.sum(expected**2, axis=0)
    alive = overlap > 0
    magnitudes = np.divide(overlap, expected_power, out=np.ones_like(overlap), where=alive)
    explained = np.divide(overlap**2, heard_power * expected_power, out=np.zeros_like(overlap), where=alive)
    return magnitudes, np.sqrt(np.maximum(1 - explained, 0))


def _working_references(campaign: Campaign, references: list[Reference], misfits: np.ndarray) -> np.ndarray:
    """Noise alone leaves a misfit of 0.46 or more, whatever the pattern."""
    working = misfits < 0.45
    if not working.any():
        raise campaign.error(
            f"the level at reference {', '.join(each.port for each in references)} does not follow its pattern. "
            "Check its channel, position_m and pattern, the probe's axis, and the clocks"
        )
    for reference, misfit, works in zip(references, misfits, working, strict=True):
        if 0.2 < misfit < 1:  # a reference without any signal is a dead port
            warn(
                "reference_pattern",
                f"{short_path(reference.pattern)}: the level at reference {reference.port} departs from this pattern "
                f"by {misfit:.0%}{'' if works else ', so it is not used'}. "
                "Check its channel, position and pattern, and the compass",
                port=reference.port,
            )
    return working


def _chain_phases(references: list[Reference], votes: np.ndarray, working: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each chain's phase against the first (2.22), and its standard error between stretches of track."""
    phases, spreads = np.zeros(len(references)), np.zeros(len(references))
    first, *others = np.flatnonzero(working)
    combined = votes[:, first]
    for index in others:
        products = votes[:, index] * combined.conj()  # psi cancels, and weak samples count for little
        sums = np.array([part.sum() for part in np.array_split(products, _STRETCHES)])
        phases[index] = np.angle(sums.sum())
        scatter = np.linalg.norm((sums * np.exp(-1j * phases[index])).imag)
        spreads[index] = scatter / abs(sums.sum()) if sums.any() else np.pi
        if spreads[index] > np.radians(3):
            warn(
                "reference_weak",
                f"The phase between references {references[first].port} and "
                f"{references[index].port} is known only to {np.degrees(spreads[index]):.0f} degrees, "
                "because they seldom have a signal together",
            )
        combined = combined + votes[:, index] * np.exp(-1j * phases[index])
    return phases, spreads


def _report_lost(samples: xr.Dataset, lost: np.ndarray) -> None:
    """The climb and the descent do not count: they are left out anyway, and are often near the reference's horizon."""
    posed = np.isfinite(samples["position_m"].values[:, 0])
    flags, flights = samples["flags"].values, samples["flight"].values
    is_silent: np.ndarray = np.all(is_flagged(flags, Flag.MISSING | Flag.LOW_SIGNAL), axis=1)
    scanning = posed & ~is_silent & ~is_flagged(flags[:, 0], Flag.TAKEOFF | Flag.LANDING)
    # A whole stretch of silence is a gap of the scan, and is reported as one.
    is_scattered = is_silent & ~np.roll(is_silent, 1) & (np.diff(samples["time_s"].values, prepend=np.nan) != 0)
    for name in sorted(names_in(flights[scanning])):
        if (share := is_scattered[posed & (flights == name)].mean()) > 0.1:
            warn(
                "no_signal", f"{share:.0%} of flight {name} has no signal on any channel, and is left out", flight=name
            )
        if (share := lost[scanning & (flights == name)].mean()) > 0.1:
            warn(
                "reference_weak",
                f"{share:.0%} of flight {name} has too weak a reference signal to give the "
                "phase, and is left out. A reference polarised like the probe would keep it",
                "poor" if share > 0.5 else "caution",
                flight=name,
            )
