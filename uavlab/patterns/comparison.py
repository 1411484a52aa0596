"""How far one pattern is from another, and several patterns on one set of axes (Ciorba 2022, 4.4.2 and 4.4.3)."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..band import over_tones
from ..geometry.directions import frame_about, spherical_angles, spherical_basis, unit
from ..geometry.polarisation import Polarisation
from ..levels import decibels
from ..metadata import about, record
from ..reporting import UavlabError, collect_findings, issue, warn
from .alignment import Alignment, align
from .array import array_beam
from .changes import changes, fitted_turns
from .evaluation import Evaluator, Field
from .kinds import has_sources, is_flown, listed, port_names, stated_polarisations
from .pairing import common_frequency, some_names
from .placement import with_placement

_STRONG = 0.1
"""Levels in dB are compared where the co-polar field is above this share of its peak, which leaves out the nulls."""
_MOST_ALONG_FLIGHT = 500


@over_tones
def compare_patterns(
    result: xr.Dataset,
    reference: xr.Dataset,
    *,
    origin_m: ArrayLike | None = None,
    x_axis: ArrayLike | None = None,
    z_axis: ArrayLike | None = None,
) -> xr.Dataset:
    """Compare two patterns, for the ports that they share and where both are valid.

    Their port names, frames, phase origins and constants are matched, and the attribute `assumptions` says how.
    A guess that could hide a fault, such as a turned frame or a fitted origin, is also a warning. So is, between two
    results, a port whose gain or phase has changed, or whose antenna has turned.

    Parameters
    ----------
    result, reference
        In either order, any two of: a result of `transform` or `array_beam`; a far field from `read_pattern`,
        `far_field` or `load`; and far-field flights from `element_patterns` or `beam_map`.
    origin_m
        The point to which the phase of a solver's file is referred, in metres in the local frame. By default it is the
        origin, or the port's place or a fitted point if that fits far better.
    x_axis, z_axis
        The directions of that file's axes in the local frame. By default they are the local axes, or quarter turns
        about the boresight if those fit far better. Of two files, these arguments describe the reference.

    Returns
    -------
    xarray.Dataset
        By `port` and `direction`, in dB against the peak: `deviation_db`, the difference of the magnitudes
        with each normalised to its peak (Mauermayer and Kornprobst 2022, 8); `stray_signal_db`, the equivalent
        stray signal (Álvarez López et al. 2024, 3); and `error_db`, the complex difference after fitting one
        constant. They are of the total field, or of as much as both patterns know.

        By `port`: the largest of each as `peak_deviation_db`, `peak_stray_signal_db` and `peak_error_db`;
        `rms_error_db`; `log_difference_db`, the RMS difference of the co-polar levels within 20 dB of the peak
        (Ciorba 2022, figure 4.17); the constant by which the first exceeds the reference, as `scale_db` and
        `scale_deg`; and where either has error bars, the share of the differences `within_two_sigma`.
        Two results also give `turn_deg`, the angle by which a port's antenna has turned, or zero.

    Examples
    --------
    >>> solver = uavlab.read_pattern(uavlab.save(result.sel(port="e01"), "model_e01.ffe"))
    >>> compared = uavlab.compare_patterns(solver, result)
    >>> bool(compared["peak_error_db"].item() < -100)
    True
    >>> compared.attrs["assumptions"].splitlines()[0]
    "Port model_e01 is taken to be the reference's e01"
    """
    if any(each is not None for each in (origin_m, x_axis, z_axis)):
        if not about(reference).campaign:
            reference = with_placement(reference, origin_m, x_axis, z_axis)
        elif not about(result).campaign:
            result = with_placement(result, origin_m, x_axis, z_axis)
        else:
            raise UavlabError("an origin and axes describe a solver's file, and neither pattern is one")
    alignment = align(result, reference)
    compared = _measures(alignment)
    with collect_findings() as findings:
        for doubt in alignment.doubts:
            warn("comparison", doubt)
        if unmatched := [
            port for port, scale in zip(alignment.ports, alignment.scales, strict=True) if np.isnan(scale)
        ]:
            warn("comparison", f"Port {some_names(unmatched)} has no field in a direction that both patterns know")
        if has_sources(result) and has_sources(reference):
            turns_deg = fitted_turns(alignment)
            compared["turn_deg"] = "port", np.linalg.norm(turns_deg, axis=1), {"units": "degree"}
            for finding in changes(alignment, turns_deg):
                issue(finding)
    compared = compared.assign_attrs(
        _shared_attrs(result, reference),
        kind="comparison",
        assumptions="\n".join([*alignment.notes, *alignment.doubts]),
    )
    return record(compared, "compared with a reference", findings=findings)


def _shared_attrs(first: xr.Dataset, reference: xr.Dataset) -> dict:
    """Those of the pattern that has a campaign. Anything simulated makes the comparison so."""
    attrs = dict(first.attrs if about(first).campaign else reference.attrs)
    if frequency_hz := common_frequency(first, reference):
        attrs["frequency_hz"] = frequency_hz
    return attrs | ({"origin": "simulated"} if about(reference).is_simulated else {})


def _measures(alignment: Alignment) -> xr.Dataset:
    first, reference = alignment.fields
    known = first.valid[..., None] & np.isfinite(first.values) & np.isfinite(reference.values)
    one, other = (xr.DataArray(each.values, dims=("port", "direction", "component")) for each in (first, reference))
    one, other = (each.where(known) if alignment.has_phase else abs(each.where(known)) for each in (one, other))

    def total(field: xr.DataArray) -> xr.DataArray:
        return (abs(field) ** 2).sum("component", min_count=1) ** 0.5

    def in_db(ratios: xr.DataArray) -> xr.DataArray:
        return ratios.copy(data=decibels(ratios.values)).assign_attrs(units="dB")

    peak, other_peak = total(one).max("direction"), total(other).max("direction")
    deviation = abs(total(one) / peak - total(other) / other_peak)
    error = total(one - other) / other_peak
    compared = xr.Dataset(coords={"port": alignment.ports} | _angle_coords(alignment))
    # With the magnitude taken inside its logarithm, the stray signal comes to half the deviation.
    for name, ratios in {"deviation_db": deviation, "stray_signal_db": deviation / 2, "error_db": error}.items():
        compared[name] = in_db(ratios)
        compared[f"peak_{name}"] = compared[name].max("direction")
    compared["rms_error_db"] = in_db((error**2).mean("direction") ** 0.5)

    co, other_co = abs(one.isel(component=0)), abs(other.isel(component=0))
    log_difference = (in_db(co) - in_db(other_co)).where(other_co > _STRONG * other_co.max("direction"))
    compared["log_difference_db"] = ((log_difference**2).mean("direction") ** 0.5).assign_attrs(units="dB")
    compared["scale_db"] = "port", decibels(alignment.scales), {"units": "dB"}
    scale_deg = np.where(alignment.has_phase, np.angle(alignment.scales, deg=True), np.nan)
    compared["scale_deg"] = "port", scale_deg, {"units": "degree"}
    if np.isfinite([first.sigma, reference.sigma]).any():
        sigma = np.hypot(np.nan_to_num(first.sigma), np.nan_to_num(reference.sigma))
        difference = abs(one - other)
        is_within = (difference <= 2 * sigma).where(difference.notnull())
        compared["within_two_sigma"] = is_within.mean(["direction", "component"])
    return compared


def _angle_coords(alignment: Alignment) -> dict[str, tuple]:
    """Flights see each port from directions of its own."""
    angles = {"theta_deg": alignment.theta_deg, "phi_deg": alignment.phi_deg}
    if len(alignment.theta_deg) == 1:
        return {name: ("direction", values[0]) for name, values in angles.items()}
    return {name: (("port", "direction"), values) for name, values in angles.items()}


@over_tones
def overlay_patterns(
    result: xr.Dataset,
    others: Mapping[str, xr.Dataset],
    plane_deg: float = 0.0,
    *,
    flight: str | None = None,
    beam: bool = False,
) -> xr.Dataset:
    """A cut through a result and other patterns, all on the result's frame, phase origin and constants.

    This is the validation of Ciorba 2022, tables 4.3 and 4.4 and figures 4.18 to 4.20.

    Parameters
    ----------
    result
        From `transform`, `array_beam` or `load`. Its label is "transformed".
    others
        By label, patterns of any kind that `compare_patterns` takes.
    plane_deg
        The cut's azimuth about the boresight, in degrees. Far-field flights show where they pass within 3 degrees.
    flight
        In place of a plane, follow this far-field flight of one of the `others`.
    beam
        Sum each pattern's ports with the weights of `array_beam`. That needs every port, and its phase.

    Returns
    -------
    xarray.Dataset
        By `pattern`, `port` and `angle_deg` from the boresight: `co` and `cross`; `co_sigma` and `cross_sigma`; and the
        size of the `difference` from the result. Each is NaN where a pattern does not know it. A pattern whose
        `has_phase` is false holds magnitudes. `valid` is the result's, by `angle_deg`.

    Examples
    --------
    >>> truth = uavlab.load(uavlab.load_campaign("array4-faults").path.parent / "truth.csv")
    >>> uavlab.overlay_patterns(result, {"true": truth}, plane_deg=90)["pattern"].values.tolist()
    ['transformed', 'true']
    """
    if not has_sources(result):
        raise UavlabError("this dataset holds no sources; give the result of a transform")
    if not others or "transformed" in others:
        raise UavlabError('give one or more other patterns, under labels other than "transformed"')
    without_bars = result.drop_dims("draw", errors="ignore")  # they are slow, and play no part in the alignment
    alignments = {label: align(without_bars, other) for label, other in others.items()}
    with collect_findings() as findings:
        for label, alignment in alignments.items():
            for doubt in alignment.doubts:
                warn("comparison", f"{label}: {doubt}")
    angles_deg, directions = _along_flight(alignments, flight) if flight else _along_plane(result, plane_deg)
    theta, phi = (each[None] for each in spherical_angles(directions))

    # All share one definition of co-polar. Flights that know no other component decide it.
    ports = port_names(result)
    polarisations = dict(zip(ports, stated_polarisations(result), strict=True))
    for alignment in alignments.values():
        if is_flown(alignment.reference.pattern):
            polarisations |= dict(zip(alignment.ports, alignment.polarisations, strict=True))
    cuts = [_as_dataset(Evaluator(result).components(theta, phi, list(polarisations.values())), ports)]
    for alignment in alignments.values():
        own = [polarisations[port] for port in alignment.ports]
        field = replace(alignment, polarisations=own).reference_at(theta, phi)
        cuts.append(_as_dataset(field, alignment.ports).reindex(port=ports))
    phases = [True, *(alignment.has_phase for alignment in alignments.values())]
    if beam:
        cuts = _beams(result, cuts, phases, theta, phi, list(polarisations.values()))

    overlay = xr.concat(
        [cut.drop_vars("valid") for cut in cuts], xr.DataArray(["transformed", *others], dims="pattern")
    )
    overlay = overlay.assign(has_phase=("pattern", phases), valid=cuts[0]["valid"].any("port"))
    fields = overlay[["co", "cross"]].to_dataarray("component")
    first = fields.isel(pattern=0, drop=True)
    differences = xr.where(overlay["has_phase"], abs(fields - first), abs(abs(fields) - abs(first)))
    overlay["difference"] = (differences**2).sum("component", min_count=1) ** 0.5
    assumptions = [f"{label}: {line}" for label, each in alignments.items() for line in (*each.notes, *each.doubts)]
    overlay = overlay.assign_coords(
        angle_deg=angles_deg, theta_deg=("angle_deg", theta[0]), phi_deg=("angle_deg", phi[0])
    )
    cut_name = f"along {flight}" if flight else f"plane {plane_deg:g}°"
    overlay = overlay.assign_attrs(result.attrs, kind="overlay", cut=cut_name, assumptions="\n".join(assumptions))
    return record(overlay, f"overlaid {', '.join(others)}", findings=findings)


def _along_plane(result: xr.Dataset, plane_deg: float) -> tuple[np.ndarray, np.ndarray]:
    if not np.isfinite(plane_deg):
        raise UavlabError("plane_deg must be finite")
    angles_deg = np.linspace(-90, 90, 721) * (
        2 if about(result).validity_angle_deg > 90 or about(result).valid_theta_deg else 1
    )
    return angles_deg, spherical_basis(angles_deg, plane_deg)[0] @ frame_about(about(result).boresight)


def _along_flight(alignments: Mapping[str, Alignment], flight: str) -> tuple[np.ndarray, np.ndarray]:
    """Signed angles from zenith, rising towards east or north, and the directions from the ports to the drone."""
    for alignment in alignments.values():
        flown = alignment.reference.pattern
        if "flight" in flown.coords and is_flown(flown) and (rows := flown["flight"].values == flight).any():
            break
    else:
        raise UavlabError(f"none of the other patterns has a far-field flight named {flight} at this frequency")
    flown = flown.isel(sample=np.flatnonzero(rows)[:: rows.sum() // _MOST_ALONG_FLIGHT + 1])
    from_ports = spherical_basis(listed(flown, "theta_deg").astype(float), listed(flown, "phi_deg").astype(float))[0]
    directions = unit(np.nansum(from_ports, axis=0))
    heading = np.linalg.svd(directions[:, :2] - directions[:, :2].mean(0), full_matrices=False)[2][0]
    heading *= np.sign(heading[np.abs(heading).argmax()])
    angles_deg = np.degrees(np.arctan2(directions[:, :2] @ heading, directions[:, 2]))
    order = np.argsort(angles_deg)
    return angles_deg[order], directions[order]


def _as_dataset(field: Field, ports: list[str]) -> xr.Dataset:
    arrays = {"valid": field.valid}
    for index, name in enumerate(("co", "cross")):
        arrays |= {name: field.values[..., index], f"{name}_sigma": field.sigma[..., index]}
    return xr.Dataset({name: (("port", "angle_deg"), values) for name, values in arrays.items()}, {"port": ports})


def _beams(
    result: xr.Dataset,
    cuts: list[xr.Dataset],
    phases: list[bool],
    theta: np.ndarray,
    phi: np.ndarray,
    polarisations: list[Polarisation],
) -> list[xr.Dataset]:
    """The result's beam with its error bars, and the same sum of each other pattern's `cuts`."""
    steered = array_beam(result)
    names, weights = port_names(steered), steered["beam_weight"].values
    own = [polarisations[np.abs(row).argmax()] for row in weights]
    beams = [_as_dataset(Evaluator(steered).components(theta, phi, own), names)]
    for cut, has_phase in zip(cuts[1:], phases[1:], strict=True):
        elements = np.stack([cut["co"].values, cut["cross"].values], -1) * (1 if has_phase else np.nan)
        summed = np.array([np.tensordot(row[row != 0], elements[row != 0], 1) for row in weights])
        beams.append(_as_dataset(Field(summed, np.full(summed.shape, np.nan), np.isfinite(summed[..., 0])), names))
    return beams
