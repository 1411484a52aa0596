"""Stacking tones into a band, and taking them out again."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import uavlab
from uavlab.band import band_findings, each_tone, over_tones, stack, tone, tones
from uavlab.metadata import about, with_findings
from uavlab.reporting import Finding, warn


def random_part(rng, frequency_hz):
    """Like a result: its sizes, ports, variables and attributes differ from one draw to the next."""
    ports, count = [port for port in "abc" if rng.random() < 0.8] or ["a"], rng.integers(1, 6)
    part = xr.Dataset(
        {
            "moment": (("port", "source"), rng.normal(size=(len(ports), count)) * 1j, {"units": "A m"}),
            "corner": ("source", rng.integers(0, 9, count)),
            "residual_db": ((), rng.normal()),
        },
        {"port": ports, "label": ("source", ["x" * rng.integers(1, 4)] * count)},
        {"campaign": "c", "frequency_hz": frequency_hz, "validity_angle_deg": rng.uniform(20, 40)},
    )
    if rng.random() < 0.5:
        part["validation_db"] = xr.DataArray(rng.normal(size=2), {"level": np.sort(rng.random(2))})
    return with_findings(part, [Finding("edge", "note", f"Edge at {rng.integers(3)}")] * rng.integers(2))


@pytest.mark.parametrize("seed", range(8))
def test_every_tone_comes_out_as_it_went_in_also_from_a_file(seed, tmp_path):
    rng = np.random.default_rng(seed)
    parts = {each: random_part(rng, each) for each in (2e8 / 3, 1e8, 1.5e8)}
    band = stack(parts)
    stored = uavlab.load(uavlab.save(band, tmp_path / "band.nc"))
    assert band["moment"].dims == ("frequency_hz", "port", "source")
    assert about(band).validity_angle_deg == min(about(part).validity_angle_deg for part in parts.values())
    for (frequency_hz, part), taken in zip(parts.items(), tones(band), strict=True):
        order = {"port": part["port"].values}
        xr.testing.assert_identical(taken.sel(order), part)
        xr.testing.assert_equal(tone(stored.sel(frequency_hz=frequency_hz)).sel(order), part)
        assert taken.sizes == part.sizes
        assert about(stored.sel(frequency_hz=frequency_hz)).findings == about(part).findings


def test_a_function_of_one_tone_takes_bands():
    @over_tones
    def ratio(first, second):
        return pd.DataFrame({"ratio": [about(first).frequency_hz / about(second).frequency_hz]})

    rng = np.random.default_rng(0)
    band = stack({each: random_part(rng, each) for each in (1e8, 2e8)})
    assert ratio(band, band)["ratio"].to_dict() == {(1e8, 0): 1, (2e8, 0): 1}
    assert ratio(band, second=band.sel(frequency_hz=2e8))["ratio"].to_dict() == {0: 1}
    with pytest.raises(uavlab.UavlabError, match="holds 100, 200 MHz, and not 150 MHz"):
        ratio(random_part(rng, 1.5e8), band)


def test_a_fault_is_told_once_with_its_frequencies():
    clock, edge = Finding("clock", "note", "Late"), Finding("edge", "note", "Low")
    found = {1e8: [clock, edge], 2e8: [clock, Finding("edge", "poor", "High")], 3e8: [clock, Finding("x", "note", "X")]}
    assert [each.text for each in band_findings(found)] == ["Late", "200 MHz: High. Likewise at 100 MHz", "300 MHz: X"]
    with pytest.warns(uavlab.UavlabWarning) as given:
        each_tone(lambda frequency_hz: warn("clock", "Late"), [1e8, 2e8])
    assert len(given) == 1
