"""Each port's delay, from the slope of its phase against frequency."""

import numpy as np
import xarray as xr

from ..band import FREQUENCY
from ..reporting import warn
from .pairing import some_names

_MOST_SCATTER_DEG = 20.0
"""Coupling between antennas bends the phase by a few degrees. More than this is no plain delay."""
_TRIALS_A_LOBE, _MOST_LOBES = 16, 2000


def fitted_delays(gains: xr.DataArray, sigmas_deg: xr.DataArray | None) -> xr.Dataset:
    """Of complex `gains` (frequency, port), NaN where unknown: `phase_deg`, `delay_ns` and `delay_sigma_ns`.

    They are against the first port that is known at most frequencies. A port's phase is a line, with any intercept. The
    delay's sigma is from the phase's own `sigmas_deg`, or from its scatter about the line if that is larger.
    """
    frequencies_ghz, is_known = gains[FREQUENCY].values / 1e9, np.isfinite(gains.values)
    reference = is_known.sum(0).argmax()
    phases = np.angle(gains.values) - np.angle(gains.values[:, [reference]])
    ambiguity_ns = 1 / max(np.diff(np.sort(frequencies_ghz)).min(), np.ptp(frequencies_ghz) / _MOST_LOBES)
    stated = np.full(phases.shape, np.nan) if sigmas_deg is None else np.radians(sigmas_deg.values)
    delays_ns, sigmas_ns, scatters = np.full((3, phases.shape[1]), np.nan)
    for port, (own, sigmas) in enumerate(zip(phases.T, stated.T, strict=True)):
        if (used := np.isfinite(own)).sum() < 2:
            continue
        omega = 2 * np.pi * (frequencies_ghz[used] - frequencies_ghz[used].mean())
        delays_ns[port], phases[used, port], scatters[port] = _line(omega, own[used], ambiguity_ns)
        sigmas_ns[port] = np.fmax(scatters[port], np.sqrt(np.mean(sigmas[used] ** 2))) / np.linalg.norm(omega)
    if (is_bent := np.degrees(scatters) > _MOST_SCATTER_DEG).any():
        warn(
            "delay_unsure",
            f"The phase of port {some_names(list(gains['port'].values[is_bent]))} scatters by up to "
            f"{np.degrees(np.nanmax(scatters)):.0f} degrees about a line in frequency, so its delay is not to be "
            f"trusted. The tones may be too far apart: they show delays within {ambiguity_ns / 2:.3g} ns of zero",
        )
    variables = {
        "phase_deg": (gains.dims, np.degrees(phases), {"units": "degree"}),
        "delay_ns": ("port", delays_ns, {"units": "ns"}),
        "delay_sigma_ns": ("port", sigmas_ns, {"units": "ns"}),
    }
    attrs = {"delay_against": str(gains["port"].values[reference]), "delay_ambiguity_ns": float(ambiguity_ns)}
    return xr.Dataset(variables, attrs=attrs)


def _line(omega: np.ndarray, phases: np.ndarray, ambiguity_ns: float) -> tuple[float, np.ndarray, float]:
    """The delay, the phases unwrapped along its line, and their scatter. `omega` is in radians a ns, about its mean.

    Unwrapping from tone to tone would slip at a gap in the comb, so the search is for the peak of their spectrum.
    """
    count = int(_TRIALS_A_LOBE * ambiguity_ns * np.ptp(omega) / (4 * np.pi)) + 1
    trials_ns = np.linspace(-ambiguity_ns / 2, ambiguity_ns / 2, 2 * count + 1)
    sums = np.exp(1j * (phases + np.outer(trials_ns, omega))).sum(1)
    best = np.argmax(np.abs(sums) - 1e-9 * np.abs(trials_ns))
    line = np.angle(sums[best]) - trials_ns[best] * omega
    unwrapped = line + np.angle(np.exp(1j * (phases - line)))
    slope = omega @ unwrapped / (omega @ omega)
    residuals = unwrapped - unwrapped.mean() - slope * omega
    scatter = np.linalg.norm(residuals) / np.sqrt(len(omega) - 2) if len(omega) > 2 else np.nan
    return 0.0 - slope, unwrapped, scatter
