"""What a campaign holds to set a result against: simulated patterns, and flights in the far field."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..campaign.schema import Campaign
from ..geometry.directions import spherical_basis
from ..metadata import about
from ..reporting import UavlabError, silenced
from ..samples.dataset import align_flights
from ..samples.flags import usable
from ..sources.selection import require_enclosure
from .comparison import compare_patterns
from .far_field import is_valid
from .kinds import port_names
from .placement import with_placement


def simulated_patterns(campaign: Campaign, result: xr.Dataset) -> xr.Dataset | None:
    """The campaign's `simulated` files, which are in the local axes and referred to each port's place."""
    paths = {port: path for port in port_names(result) if (path := campaign.simulated_file(port))}
    if not paths:
        return None
    found = {port: path for port, path in paths.items() if path.is_file()}
    if not found:
        raise UavlabError(f"{next(iter(paths.values()))}: the file does not exist")
    tables = {}
    for port, path in found.items():
        pattern = campaign.read_pattern(path, about(result).frequency_hz)
        fields = {name: (("theta_deg", "phi_deg"), getattr(pattern, name)) for name in ("e_theta", "e_phi")}
        tables[port] = xr.Dataset(fields, {"theta_deg": pattern.theta_deg, "phi_deg": pattern.phi_deg})
    simulated = joined_ports(tables, campaign.antenna.simulated).assign_attrs(frequency_hz=about(result).frequency_hz)
    if "port_position_m" not in result:  # a lone antenna, whose file may be in the frame of its model
        return simulated
    places_m = np.nan_to_num(result["port_position_m"].sel(port=list(found)).values)
    simulated["port_position_m"] = ("port", "xyz"), places_m
    return with_placement(simulated, places_m, [1, 0, 0], [0, 0, 1])


def joined_ports(tables: dict[str, xr.Dataset], template: Path | None) -> xr.Dataset:
    """The patterns of single ports as one. `template` names their files."""
    try:
        return xr.concat(list(tables.values()), pd.Index(list(tables), object, name="port"), join="exact", coords="all")
    except ValueError:
        raise UavlabError(f"{template}: the ports' files do not share one grid of directions") from None


def far_field_flights(campaign: Campaign, result: xr.Dataset) -> list[str]:
    """The flights at the result's frequency that lie in the antenna's far field, and well beyond the fitted scan."""
    campaign = campaign.at_frequency(about(result).frequency_hz)
    flights = campaign.flights
    if len(flights) < 2:
        return []
    low_m, high_m = require_enclosure(campaign).bounds()
    wavelength_m, fitted, ranges_m = about(result).wavelength_m, about(result).flights, {}
    # Half of 2 D^2 / lambda: the enclosure is larger than the antenna, and element patterns warn of their own limit.
    far_m = max(np.max(high_m - low_m) ** 2 / wavelength_m, 10 * wavelength_m)
    for flight in flights:
        with silenced():
            samples = align_flights(campaign, [flight])
        offsets_m = samples["position_m"].values[usable(samples).any(1)] - (low_m + high_m) / 2
        ranges_m[flight.name] = np.linalg.norm(offsets_m, axis=1).min() if len(offsets_m) else 0.0
    scan_m = min(ranges_m[name] for name in fitted)
    return [name for name, range_m in ranges_m.items() if range_m > max(far_m, 2 * scan_m * (name in fitted))]


def simulated_against_flown(result: xr.Dataset, simulated: xr.Dataset, flown: xr.Dataset) -> xr.Dataset | None:
    """The two compared within the result's validity angle, as a yardstick for the result's own differences."""
    directions = spherical_basis(flown["theta_deg"].values, flown["phi_deg"].values)[0]
    within = flown["level_db"].copy(data=is_valid(result, directions))
    try:
        with silenced():
            return compare_patterns(simulated, flown.assign(flown[["level_db", "co"]].where(within).data_vars))
    except UavlabError:  # they may share no port
        return None
