"""Patterns in absolute terms, where the campaign has a budget (Mauermayer and Kornprobst 2022, 2 and 3)."""

import numpy as np
import xarray as xr

from ..band import over_tones
from ..campaign.budget import Budget
from ..geometry.dipoles import Dipoles
from ..geometry.radiators import length_statistics
from ..metadata import record
from ..reporting import UavlabError
from ..sources.dataset import SIGMAS, scaled_ports


def gain_factors(budget: Budget, ports: np.ndarray, probes: dict[str, Dipoles], wavenumber: float) -> np.ndarray:
    """What turns each port's far field into the root of its realised gain, by Friis's equation.

    Of several probes, the strongest is the one that the budget describes.
    """
    probe_db = max(budget.probe_level_db(*length_statistics(probe, wavenumber)) for probe in probes.values())
    return 2 * wavenumber * 10 ** ((probe_db + np.array([budget.correction_db(port) for port in ports])) / 20)


def is_gain(result: xr.Dataset) -> bool:
    """Whether a result has been through `gain_normalised`."""
    return "e_theta" in result and result["e_theta"].attrs.get("units") == "1"


@over_tones
def gain_normalised(result: xr.Dataset) -> xr.Dataset:
    """Scale a result so that |e_theta|^2 + |e_phi|^2 is the realised gain (Mauermayer and Kornprobst 2022, 2-3).

    Parameters
    ----------
    result
        From `transform`, of a campaign with a `[[budget]]` at its frequency.

    Returns
    -------
    xarray.Dataset
        The result with its fields and sources scaled. `e_theta` and `e_phi` then have no unit.

    Examples
    --------
    >>> panel = uavlab.transform("panel-tethered", flights="first", basis="volume", self_calibration=False)
    >>> uavlab.gain_normalised(panel)["e_theta"].attrs["long_name"]
    'root of the realised gain'
    """
    if "gain_factor" not in result:
        raise UavlabError("the gain is not known: the campaign has no [[budget]] at this frequency")
    if (unknown := result["gain_factor"].isnull()).any():
        ports = ", ".join(np.atleast_1d(result["port"].values)[np.atleast_1d(unknown)])
        raise UavlabError(f"the gain is not known: the budget has no reference_db for port {ports}")
    scaled = scaled_ports(result, result["gain_factor"].values)
    for name in scaled.keys() & {"e_theta", "e_phi"}:
        scaled[name].attrs = {"units": "1", "long_name": "root of the realised gain"}
    for name in scaled.keys() & SIGMAS:
        scaled[name].attrs["units"] = "1"
    if "calibration" in result:
        scaled["calibration"] = scaled["calibration"] * result["gain_factor"].median()
    return record(scaled, "normalised to realised gain")
