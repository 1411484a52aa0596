"""What a result comes to, as a grade and a few sentences. Each app opens with one, and so does a review's report."""

import numpy as np
import xarray as xr

from uavlab.geometry.dipoles import wavelength_of
from uavlab.jobs.tables import findings_table, offsets_table
from uavlab.jobs.verdict import headline
from uavlab.metadata import about
from uavlab.patterns.kinds import has_sources
from uavlab.patterns.pairing import some_names

from .markup import counted

_SIGNIFICANT_SIGMAS, _HARMLESS_WAVELENGTHS = 3.0, 0.05
_LEAST_USABLE = 0.5
_DIRECTIONS = ("east", "west"), ("north", "south"), ("up", "down")


def of_patterns(result: xr.Dataset) -> tuple[str, str]:
    if not has_sources(result):
        return "plain", "This file holds fields without their sources, so it has only some of the views of a result."
    grade, text = headline(result)
    return grade, f"{text} {about(result).error_advice}".strip()


def of_review(review: xr.Dataset) -> tuple[str, str]:
    findings, count = findings_table(review), review.sizes["port"]
    faults = findings[findings["fault"] != ""].groupby("fault", sort=False)["port"]
    is_faulty = (review["fault"] != "").any("frequency_hz").values
    unreviewed = int((review["rms_db"].isnull().all("frequency_hz").values & ~is_faulty).sum())
    text = f"{count - is_faulty.sum() - unreviewed} of {counted(count, 'port')} match their simulation."
    if is_faulty.any():
        kinds = [f"{fault.replace('_', ' ')} in {some_names(list(ports))}" for fault, ports in faults]
        text += f" Faults: {'; '.join(kinds)}."
    if unreviewed:
        text += f" {counted(unreviewed, 'port')} could not be reviewed."
    if moved := _overturned(review) or _moved(review):
        text += f" {moved}"
    return _graded(review, "poor" if is_faulty.any() else "caution" if unreviewed or moved else "good"), text


def of_offsets(offsets: xr.Dataset) -> tuple[str, str]:
    if advice := _overturned(offsets):
        return "poor", advice
    moved = _moved(offsets)
    text = moved or "No offset is found that exceeds both three standard errors and a twentieth of a wavelength."
    if offsets_table(offsets)[["dx_m", "dy_m", "dz_m"]].isna().any(axis=None):
        text += " The flights cannot see every component."
    return _graded(offsets, "caution" if moved else "good"), text


def _graded(result: xr.Dataset, grade: str) -> str:
    """The `grade`, or the severity of the result's gravest finding if that is worse."""
    grades = [grade, *(each.severity for each in about(result).findings)]
    return next((each for each in ("poor", "caution") if each in grades), grade)


def _overturned(result: xr.Dataset) -> str:
    """What to do if the result's offsets have a better explanation."""
    if not about(result).has_finding("offset_ambiguous") or result.attrs.get("ambiguous"):
        return ""
    is_drone = about(result).offsets_by == "drone"
    moved, other = ("the drone", "the clusters") if is_drone else ("the clusters", "the drone")
    return f"Do not use these offsets of {moved}. Move {other} instead."


def _moved(result: xr.Dataset) -> str:
    """A sentence on the offsets that are beyond doubt and large enough to matter, if there are any."""
    if "dx_m" not in result:
        return ""
    rows = offsets_table(result)
    shifts, sigmas = (rows[[f"{prefix}{axis}_m" for axis in "xyz"]].to_numpy() for prefix in ("d", "sigma_"))
    harmless_m = _HARMLESS_WAVELENGTHS * wavelength_of(max(about(result).frequencies_hz))
    is_moved = (np.abs(shifts) > np.maximum(_SIGNIFICANT_SIGMAS * sigmas, harmless_m)).any(1)
    if not is_moved.any():
        return ""
    worst, kind = np.argmax(np.linalg.norm(np.nan_to_num(shifts), axis=1) * is_moved), str(rows.columns[0])
    parts = zip(shifts[worst], sigmas[worst], _DIRECTIONS, strict=True)
    where = ", ".join(
        f"{abs(shift):.2g} m {words[int(shift < 0)]}"
        for shift, sigma, words in parts
        if abs(shift) > _SIGNIFICANT_SIGMAS * sigma
    )
    subject = "The drone" if about(result).offsets_by == "drone" else f"{kind.capitalize()} {rows.iloc[worst, 0]}"
    others = f", the most of {is_moved.sum()} that are out of place" if is_moved.sum() > 1 else ""
    return f"{subject} {'may be' if result.attrs.get('ambiguous') else 'is'} off by {where}{others}."


def of_phase(recorded: xr.Dataset, coherent: xr.Dataset) -> tuple[str, str]:
    flags = coherent["flags"].values
    share = float(np.mean(flags == 0))
    text = {
        "drifting": "The transmitter's drift has been taken out by means of the reference.",
        "coherent": "There is no drift to take out: the samples are taken as coherent.",
        "none": "The recordings hold power alone, so they have no phase.",
    }[about(recorded).phase]
    if about(recorded).phase == "drifting" and about(coherent).self_calibration:
        text = "The transmitter's drift has been taken out by self-calibration."
    text += f" Of {counted(len(flags), 'sample')} at each port, {share:.0%} are usable."
    return _graded(coherent, "caution" if share < _LEAST_USABLE else "good"), text


def of_plan(plan: xr.Dataset, sorties: list[xr.Dataset], dry_run: xr.Dataset | None) -> tuple[str, str]:
    made, minutes = about(plan), sum(about(sortie).duration_s for sortie in sorties) / 60
    flying = f"{minutes:.1f} minutes for one heading, in {counted(len(sorties), 'sortie')}"
    text = f"The {made.method} route of {made.length_m:,.0f} m takes {flying}."
    if dry_run is not None:
        text += (
            f" The pattern holds within {made.validity_angle_deg:.0f}° of boresight. In a simulated dry run its mean "
            f"error is {about(dry_run).error_db:.2f} dB within {about(dry_run).wanted_angle_deg:.0f}°."
        )
    return _graded(plan, "plain"), text


def of_scan(scan: xr.Dataset, until_s: float) -> tuple[str, str]:
    gaps, made = int((scan["gap_since_s"] <= until_s).sum()), about(scan)
    samples = counted(int((scan["time_s"] <= until_s).sum()), "sample")
    found = counted(gaps, "gap") if gaps else "no gap"
    text = f"{made.flight} has {samples} and {found}. A gap is over {made.reach_m:.2g} m from any usable sample."
    return _graded(scan, "caution" if gaps else "good"), text
