"""What every method's result says of how far to trust it, and of where its ports stand."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..campaign.enclosures import Aperture
from ..campaign.schema import Campaign
from ..formats.layout import read_layout
from ..metadata import about
from ..patterns.array import co_polar_angles
from ..patterns.coverage import SECTORS_DEG, assess_coverage
from ..reporting import warn
from ..sources.selection import require_enclosure
from .problem import Method, Problem

_EDGE_LEVEL_DB = -30.0
_ONE_POLARISATION = 0.05


def report_poor_fits(sources: xr.Dataset, method: Method, campaign: Campaign) -> None:
    """Warn of ports whose samples the sources do not explain."""
    residual_db = sources["residual_db"].values if "residual_db" in sources else np.zeros(0)
    if (poor := residual_db > method.poor_residual_db).any():
        warn(
            f"{campaign.path}: {method.subject} not explain port {', '.join(sources['port'].values[poor])} (residual "
            f"{residual_db.max():.1f} dB). {method.advice}"
        )


def with_coverage(sources: xr.Dataset, problem: Problem) -> xr.Dataset:
    """Add the validity cone and the level at the scan's edge, and warn of what they imply."""
    campaign, enclosure = problem.campaign, problem.enclosure
    coverage = assess_coverage(
        problem.samples,
        problem.valid,
        problem.outline,
        problem.probes,
        ground=campaign.has_ground,
        normal=np.array(enclosure.normal) if isinstance(enclosure, Aperture) else None,
    )
    if (window_deg := about(sources).window_limit_deg) is not None:  # the window fades out the scan's outer part
        validity_deg = min(coverage.validity_deg, window_deg)
        tapered_deg = coverage.reach_deg.min() - validity_deg
        coverage = replace(coverage, validity_deg=validity_deg, reach_deg=coverage.reach_deg - tapered_deg / 2)
    if campaign.has_ground and coverage.boresight[2] < -0.5:
        raise campaign.error("the scan lies beneath the enclosure; check its centre_m and the site's height")
    if coverage.validity_deg < 5:
        warn(
            f"The scan barely reaches past the enclosure, so the far field is valid only "
            f"within {coverage.validity_deg:.1f} degrees of boresight"
        )
    if np.any(coverage.edge_level_db > _EDGE_LEVEL_DB):
        warn(
            f"The level at the scan's edge reaches {coverage.edge_level_db.max():.1f} dB of the "
            f"peak, where {_EDGE_LEVEL_DB:.0f} dB is the usual limit. Expect ripple towards the validity angle of "
            f"{coverage.validity_deg:.1f} degrees, and an uncertain directivity"
        )
    if coverage.polarisation_ratio < _ONE_POLARISATION:
        warn(
            "The probe saw only one polarisation, so the cross-polar pattern cannot be "
            "trusted. Add a flight with the probe turned by 90 degrees"
        )
    sources = sources.assign_coords(scan_azimuth_deg=SECTORS_DEG).assign(
        edge_level_db=("port", coverage.edge_level_db, {"units": "dB"}),
        scan_reach_deg=("scan_azimuth_deg", coverage.reach_deg, {"units": "degree"}),
    )
    return sources.assign_attrs(
        enclosure=enclosure.shape,
        boresight=coverage.boresight,
        validity_angle_deg=coverage.validity_deg,
        polarisation_ratio=coverage.polarisation_ratio,
    )


def with_layout(sources: xr.Dataset, campaign: Campaign) -> xr.Dataset:
    """Add each port's place and co-polar direction."""
    ports = sources["port"].values
    labels = np.full(len(ports), "")
    if path := campaign.antenna.layout:
        layout = read_layout(path)
        if absent := [port for port in ports if port not in layout["port"].values]:
            warn(f"{path}: port {', '.join(absent)} is not in the layout")
        layout = layout.reindex(port=ports, fill_value={"polarisation": "", "cluster": ""})
        positions, labels = layout["position_m"].values, layout["polarisation"].values
        placed = np.isfinite(positions[:, 0])
        enclosure = require_enclosure(campaign)
        if enclosure.shape in ("cylinder", "box"):
            # A port's position is often its foot, so only its place on the map is compared.
            at_mid_height = np.column_stack([positions[:, :2], np.full(len(ports), enclosure.centre_m[2])])
            if outside := list(ports[placed & ~enclosure.contains(at_mid_height)]):
                warn(f"{path}: port {', '.join(outside)} stands outside the enclosure of {campaign.path}")
        sources = sources.assign(port_position_m=(("port", "xyz"), positions, {"units": "m"}))
    return sources.assign_coords(co_polar_deg=("port", co_polar_angles(sources, labels), {"units": "degree"}))
