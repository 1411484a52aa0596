"""What every method's result says of how far to trust it, and of where its ports stand."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign
from ..metadata import about
from ..patterns.co_polar import with_polarisations
from ..patterns.coverage import ONE_POLARISATION, SECTORS_DEG
from ..reporting import collect_findings, short_path, warn
from ..samples.dataset import rotations_of
from ..sources.selection import require_enclosure
from .flight_checks import check_flights
from .left_out import error_of_refit_db, left_out_rows, sample_error_db, with_prediction_error, with_residual
from .phase_sign import is_sign_in_doubt
from .problem import Method, Problem

_POOR_PREDICTION_DB = -10.0
_SUSPICIOUS_DB = -20.0
"""A typical residual above this starts a search for wrong clocks, signs and heights."""
_EDGE_LEVEL_DB = -30.0
_NOT_IN_LAYOUT = {"antenna": "", "polarisation": "", "cluster": "", "rotation_deg": 0}


def checked_fit(method: Method, problem: Problem, recorded: xr.Dataset) -> xr.Dataset:
    """The method's sources, with `residual_db` and `prediction_error_db`.

    Warns of a poor fit, and of its cause if the `recorded` samples show one.
    """
    campaign, has_phase = problem.campaign, method.needs_phase
    sources = method.fit(replace(problem, self_check=True))
    if "residual_db" not in sources:
        every_row = np.ones(len(problem.valid), bool)
        sources = with_residual(sources, sample_error_db(problem, sources, every_row, has_phase=has_phase))
    if "prediction_error_db" not in sources:
        error_db = error_of_refit_db(problem, method.fit, left_out_rows(len(problem.valid)), has_phase=has_phase)
        sources = with_prediction_error(sources, error_db)

    is_unexplained = sources["residual_db"].values > method.poor_residual_db
    if is_unexplained.any():
        poor = sources.isel(port=is_unexplained)
        warn(
            "unexplained",
            f"{method.subject.capitalize()} not explain port {', '.join(poor['port'].values)} (residual "
            f"{poor['residual_db'].max():.1f} dB). {method.advice}",
            "poor",
        )
    with collect_findings() as causes:
        if sources["residual_db"].median() > _SUSPICIOUS_DB or (has_phase and is_sign_in_doubt(campaign, recorded)):
            problem.progress("Looking for the cause of the misfit", 0.0)
            check_flights(campaign, recorded, about(problem.samples).findings)
    is_unpredicted = (sources["prediction_error_db"].values > _POOR_PREDICTION_DB) & ~is_unexplained
    if is_unpredicted.any() and not causes:
        poor = sources.isel(port=is_unpredicted)
        warn(
            "unconfirmed",
            f"Stretches of track that are left out of the fit are predicted only to "
            f"{poor['prediction_error_db'].max():.1f} dB for port {', '.join(poor['port'].values)}, so the samples "
            "do not confirm the pattern. Denser samples, or a tighter enclosure, would show whether it is right",
        )
    return sources


def with_coverage(sources: xr.Dataset, problem: Problem) -> xr.Dataset:
    """Add the validity cone and the level at the scan's edge, and warn of what they imply."""
    campaign, enclosure, coverage = problem.campaign, problem.enclosure, problem.coverage
    if (window_deg := about(sources).window_limit_deg) is not None:  # the window fades out the scan's outer part
        validity_deg = min(coverage.validity_deg, window_deg)
        tapered_deg = coverage.reach_deg.min() - validity_deg
        coverage = replace(coverage, validity_deg=validity_deg, reach_deg=coverage.reach_deg - tapered_deg / 2)
    if campaign.has_ground and coverage.boresight[2] < -0.5:
        raise campaign.error("the scan lies beneath the enclosure; check its centre_m and the site's height")
    if coverage.validity_deg < 5 and not about(problem.samples).has_finding("scan_gap"):
        warn(
            "narrow_scan",
            f"The scan barely reaches past the enclosure, so the far field is valid only "
            f"within {coverage.validity_deg:.1f} degrees of boresight",
            "poor",
        )
    if np.any(coverage.edge_level_db > _EDGE_LEVEL_DB):
        warn(
            "edge_level",
            f"The level at the scan's edge reaches {coverage.edge_level_db.max():.1f} dB of the "
            f"peak, where {_EDGE_LEVEL_DB:.0f} dB is the usual limit. Expect ripple towards the validity angle of "
            f"{coverage.validity_deg:.1f} degrees, and an uncertain directivity",
            "note",
        )
    if coverage.polarisation_ratio < ONE_POLARISATION:
        # Currents on an enclosure have no element to tell them the cross-polar field.
        is_harmless = about(sources).basis in ("", "layout") and _is_along_every_port(problem)
        warn(
            "one_polarisation",
            "The probe saw only one polarisation, so the cross-polar pattern cannot be "
            "trusted. Add a flight with the probe turned by 90 degrees",
            "note" if is_harmless else "caution",
        )
    sources = sources.assign_coords(scan_azimuth_deg=SECTORS_DEG).assign(
        edge_level_db=("port", coverage.edge_level_db, {"units": "dB"}),
        scan_reach_deg=("scan_azimuth_deg", coverage.reach_deg, {"units": "degree"}),
    )
    return sources.assign_attrs(
        {"valid_theta_deg": list(coverage.belt_deg)} if coverage.belt_deg else {},
        enclosure=enclosure.shape,
        boresight=coverage.boresight,
        validity_angle_deg=coverage.validity_deg,
        polarisation_ratio=coverage.polarisation_ratio,
    )


def _is_along_every_port(problem: Problem) -> bool:
    """Whether the layout says that every port is polarised as the probe is, so that little is missed."""
    if not problem.campaign.antenna.layout or len(problem.probes) > 1:
        return False
    layout = problem.campaign.read_layout().reindex(port=problem.ports, fill_value={"polarisation": ""})
    labels = set(layout["polarisation"].values)
    if labels not in ({"x"}, {"y"}) or np.any(layout.get("rotation_deg", 0)):
        return False
    (probe,) = problem.probes.values()
    some = problem.samples.isel(sample=slice(None, None, 1 + len(problem.valid) // 500))
    powers = np.sum(np.abs(rotations_of(some) @ probe.moments[:, :3].T) ** 2, axis=(0, 2))
    return bool(powers["xy".index(labels.pop())] > 0.9 * powers.sum())


def with_layout(sources: xr.Dataset, campaign: Campaign) -> xr.Dataset:
    """Add the site, and each port's place and co-polar direction, with the layout's names for its antenna and feed."""
    ports = sources["port"].values
    labels, rotations_deg = np.full(len(ports), ""), np.zeros(len(ports))
    if path := campaign.antenna.layout:
        layout = campaign.read_layout()
        if absent := [port for port in ports if port not in layout["port"].values]:
            warn("layout_mismatch", f"{short_path(path)}: port {', '.join(absent)} is not in the layout")
        layout = layout.reindex(port=ports, fill_value=_NOT_IN_LAYOUT)
        positions, labels = layout["position_m"].values, layout["polarisation"].values
        rotations_deg = layout["rotation_deg"].values
        placed = np.isfinite(positions[:, 0])
        enclosure = require_enclosure(campaign)
        if enclosure.shape in ("cylinder", "box"):
            # A port's position is often its foot, so only its place on the map is compared.
            at_mid_height = np.column_stack([positions[:, :2], np.full(len(ports), enclosure.centre_m[2])])
            if outside := list(ports[placed & ~enclosure.contains(at_mid_height)]):
                warn(
                    "outside_enclosure",
                    f"Port {', '.join(outside)} stands outside the enclosure. Check its centre_m and its size",
                )
        sources = sources.assign(port_position_m=(("port", "xyz"), positions, {"units": "m"}))
        named = {name: layout[name].values.astype(str) for name in ("antenna", "polarisation")}
        sources = sources.assign_coords({name: ("port", names) for name, names in named.items() if any(names)})
    if campaign.site:
        sources = sources.assign_attrs(site=list(campaign.site.origin))
    return with_polarisations(sources, labels, rotations_deg)
