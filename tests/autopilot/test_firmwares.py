"""What every autopilot must do."""

import numpy as np
import pytest
from flying_site import SITE, along, campaign
from scipy.spatial import KDTree

import uavlab
from uavlab.autopilot.registry import FIRMWARES
from uavlab.autopilot.sorties import plan_sorties
from uavlab.formats.parameters import PARAMETER_WRITERS
from uavlab.options.declaration import checked, declared
from uavlab.options.flight import FlightOptions

HOME = [-4, -5, 0]
CORNER = np.array([[-4.0, -3, 3], [4, -3, 3], [4, -6, 3]])


def test_the_option_offers_every_autopilot_and_a_heartbeat_tells_them_apart():
    assert declared(FlightOptions)["autopilot"].choices == tuple(FIRMWARES)
    assert len({each.mav_autopilot for each in FIRMWARES.values()}) == len(FIRMWARES)


@pytest.mark.parametrize("name", FIRMWARES)
def test_every_autopilot_flies_its_own_mission_from_home_to_home(tmp_path, name):
    site = uavlab.load_campaign(campaign(tmp_path, site=SITE, airspace={"home_m": HOME}))
    planned = plan_sorties(CORNER, site, checked(FlightOptions, {"autopilot": name}), streamed=False)
    setup, (sortie,) = planned.setup, planned.flights
    firmware, parameters, flown = FIRMWARES[name], setup.parameters, setup.fly(sortie.path)
    assert setup.firmware is firmware
    assert np.abs(flown.positions[[0, -1]] - HOME).max() < 0.1
    assert KDTree(along(sortie.path, 0.01)).query(flown.positions)[0].max() < 1.5 * setup.settings.acceptance_radius_m
    assert np.all(np.diff(flown.reached_s) >= 0)
    assert flown.reached_s[-1] == pytest.approx(flown.duration_s, abs=0.05)

    heights = np.array([1.0, setup.settings.return_height_m + 1])
    assert np.all(firmware.return_heights(heights, np.array([20.0, 20.0]), parameters) >= heights)
    assert min(firmware.braking_m_s2(parameters)) > 0
    assert len({firmware.stream_mode, firmware.hold_mode, firmware.pilot_mode}) == 3
    written = PARAMETER_WRITERS[firmware.parameter_suffix](parameters, [])
    assert all(each in written for each in parameters)
