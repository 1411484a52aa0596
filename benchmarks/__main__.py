"""Measure each case beside its baseline, and print a table. Run it alone. It fails if a target is missed."""

import argparse
import os
import sys
import tempfile
import warnings
from pathlib import Path

import uavlab

from .apps import apps
from .error_bars import error_bars
from .growth import growth
from .kernel import rwg_fields
from .measuring import HEADER
from .planning import pivoting, station_plan
from .raw import raw_recording
from .retrieval import phaseless
from .tones import tones
from .transforms import (
    forecasts,
    station256,
    station256_rtk,
    station256_sparse,
    station_error_bars,
    stations,
    tall_station256,
    tall_station256_low,
    tall_station256_other,
    tall_stations,
    thesis,
)

_SMALL = thesis, error_bars, rwg_fields, pivoting, phaseless, raw_recording, growth, tones, stations, forecasts, apps
_STATIONS = station_plan, station256, station256_rtk, station256_sparse, station_error_bars
_TALL = tall_stations, tall_station256, tall_station256_other, tall_station256_low
CASES = {case.__name__: case for case in (*_SMALL, *_STATIONS, *_TALL)}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; all by default")
    chosen = parser.parse_args().cases or list(CASES)
    if unknown := set(chosen) - set(CASES):
        parser.error(f"there is no case {min(unknown)}")
    os.environ["UAVLAB_CATALOG"] = str(Path(__file__).with_name("campaigns"))
    warnings.simplefilter("ignore", uavlab.UavlabWarning)
    print(HEADER)
    missed = False
    for name in chosen:
        with tempfile.TemporaryDirectory() as scratch:
            for row in CASES[name](Path(scratch)):
                print(row, flush=True)
                missed |= row.met is not None and not row.met
    sys.exit(missed)


main()
