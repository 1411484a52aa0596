"""Plan a route."""

import os
from typing import Unpack

import xarray as xr
from numpy.typing import ArrayLike

from ..catalog import CampaignLike, load_campaign
from ..options.declaration import checked, shows_options
from ..options.plan import PlanOptions
from ..reporting import Progress, no_progress
from .array_plan import is_planned_from_layout, plan_from_layout
from .routes import planned


@shows_options
def plan(
    campaign: CampaignLike,
    *,
    points: str | os.PathLike[str] | ArrayLike | None = None,
    progress: Progress = no_progress,
    **options: Unpack[PlanOptions],
) -> xr.Dataset:
    """A route for the probe that gives the pattern of the campaign's enclosure, and keeps to its airspace.

    The default method takes the candidates that a pivoted QR of exp(-jkR) / R finds most significant, where R is
    the distance from a source on the enclosure, and visits them in the shortest order (Ciorba et al. 2024).
    Over an array with a layout, the method informed finds the shortest raster that meets the target in a `dry_run`.

    Parameters
    ----------
    campaign
        A campaign file, its folder, a catalog name or a loaded campaign.
    points
        For cpqr, candidates of your own in place of a surface: a CSV of `x_m,y_m,z_m`, or rows of the three in metres.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    xarray.Dataset
        `x_m`, `y_m` and `z_m` by `waypoint`, in flying order, with the attributes `length_m` and `validity_angle_deg`.
        An informed route also has its `predicted_error_db`, and the `raster_error_db` of a half-wavelength raster.
        Over an array it has its `line_spacing_m`, and the latter is NaN unless so close a raster had to be tried.

    Examples
    --------
    >>> raster = uavlab.plan("pair750", method="raster", height_m=4, size_m=6, spacing_m=2)
    >>> raster.sizes["waypoint"], round(raster.attrs["length_m"])
    (8, 30)
    """
    options, campaign = checked(PlanOptions, options), load_campaign(campaign)
    if points is None and is_planned_from_layout(campaign, options):
        result = plan_from_layout(campaign, options, progress)
    else:
        result = planned(campaign, options, points, progress)
    progress("Done", 1.0)
    return result
