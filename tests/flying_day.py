"""A small untethered campaign with the faults of a flying day, from closed-form fields and none of uavlab's code."""

import numpy as np
import pandas as pd
from closed_form import Antenna, write_campaign, write_ffe
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

PLACES = np.array([[0.9, 0.2], [-0.7, 0.6], [-0.3, -0.9], [0.1, 0.0], [0.5, -0.8]])
REFERENCE = np.array([3.0, 1.0, 0.0])
RATE_HZ, SPEED = 10, 1.4
LEVER_ARM = np.array([0.1, 0, 0.15])
NED_TO_ENU = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])


def antennas():
    """Dipoles along y over a ground. Each port also drives its neighbours, 17 dB down."""
    turns = np.random.default_rng(5).random((len(PLACES), len(PLACES)))
    shares = np.where(np.eye(len(PLACES)), 1, 0.14 * np.exp(2j * np.pi * turns))
    return {
        f"e{port}": Antenna(*(([*at, 0.25], [0, share, 0]) for at, share in zip(PLACES, row, strict=True)), ground=True)
        for port, row in enumerate(shares)
    }


def wander(rng, count, columns, seconds):
    smooth = gaussian_filter1d(rng.standard_normal((count, columns)), seconds * RATE_HZ, axis=0, mode="wrap")
    return (smooth - smooth.mean(0)) / smooth.std(0)


def raster(along, rng):
    """True times, and rows of the logged point's position and of roll, pitch and yaw."""
    lines = np.arange(-4.5, 4.51, 0.5)
    corners = np.column_stack([np.resize([-5.2, 5.2, 5.2, -5.2], 2 * len(lines)), lines.repeat(2)])
    arrivals = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))] / SPEED
    times = np.arange(0, arrivals[-1], 1 / RATE_HZ)
    flat = gaussian_filter1d([np.interp(times, arrivals, each) for each in corners.T], 0.5 * RATE_HZ, mode="nearest").T
    positions = np.column_stack([flat if along == "x" else flat[:, ::-1], np.full(len(times), 5.0)])
    angles = [0, 0, 90 if along == "x" else 0] + 2.5 * wander(rng, len(times), 3, 1)
    return times, positions + 0.1 * wander(rng, len(times), 3, 2), angles


def fly(folder, *, seed=0, jitter_m=0.0, noise=0.002, reference_m=(0, 0, 0), layout=True, log=None, recording=None):
    """Write the campaign. `log` and `recording` are called with a flight's number and table, and may spoil it."""
    rng, ports = np.random.default_rng(seed), antennas()
    for kind, axis in zip("xy", np.eye(3), strict=False):
        ports[f"r{kind}"] = Antenna((REFERENCE + reference_m + [0, 0, 0.25], axis), ground=True)
        write_ffe(folder / f"r{kind}.ffe", Antenna(([0, 0, 0.25], axis), ground=True), theta=range(0, 91, 3))
    flights = []
    for number, along in enumerate("yx"):
        times, positions, angles = raster(along, rng)
        times = times + 1000 * number
        turn = NED_TO_ENU @ Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
        drift = np.exp(2j * np.pi * np.cumsum(0.2 + 0.02 * rng.standard_normal(len(times))))
        signals = {
            name: each.received(positions + turn @ LEVER_ARM, turn[..., 0]) * drift for name, each in ports.items()
        }
        rf = pd.DataFrame({"time_s": times} | signals)
        rf[list(ports)] += noise * 75 * rng.standard_normal((len(times), len(ports), 2)).view(complex)[..., 0]
        logged = np.hstack([positions, angles]) + jitter_m * wander(rng, len(times), 6, 2) * [1, 1, 1.5, 70, 70, 70]
        pose = pd.DataFrame(logged, columns=["x_m", "y_m", "z_m", "roll_deg", "pitch_deg", "yaw_deg"]).assign(
            time_s=times
        )
        for spoil, table in ((log, pose), (recording, rf)):
            if spoil:
                spoil(number, table)
        pose.to_csv(folder / f"{along}.pose.csv", index=False)
        parts = {
            f"{name}_{part}": take(rf[name]) for name in ports for part, take in (("re", np.real), ("im", np.imag))
        }
        pd.DataFrame({"time_s": rf["time_s"]} | parts).to_csv(folder / f"{along}.rf.csv", index=False)
        flights.append({"name": along, "pose": f"{along}.pose.csv", "rf": f"{along}.rf.csv", "channels": list(ports)})
    places = pd.DataFrame(PLACES, pd.Index(list(antennas()), name="port"), ["x_m", "y_m"]).assign(z_m=0)
    places.to_csv(folder / "layout.csv")
    enclosure = {"shape": "cylinder", "centre_m": [0, 0, 0.3], "radius_m": 1.4, "height_m": 0.6}
    return write_campaign(
        folder,
        antenna={"ground": "pec", "enclosure": enclosure} | ({"layout": "layout.csv"} if layout else {}),
        probe=[{"name": "p", "kind": "hertzian", "axis": [1, 0, 0], "lever_arm_m": LEVER_ARM.tolist()}],
        reference=[{"port": f"r{kind}", "position_m": REFERENCE.tolist(), "pattern": f"r{kind}.ffe"} for kind in "xy"],
        flight=flights,
    )


THETA, PHI = (grid.ravel() for grid in np.meshgrid(np.arange(0, 25.1, 5), np.arange(0, 360.0, 30)))
DIRECTIONS = np.column_stack([THETA, PHI])


def worst_rms_db(got, want):
    """The worst port's RMS error against its peak, after one constant. Both are (port, direction, 2)."""
    scaled = got * (np.sum(got.conj() * want, (1, 2)) / np.sum(np.abs(got) ** 2, (1, 2)))[:, None, None]
    errors = np.sqrt(np.mean(np.sum(np.abs(scaled - want) ** 2, 2), 1)) / np.linalg.norm(want, axis=2).max(1)
    return 20 * np.log10(errors.max())


def fields_of(result):
    return np.stack([result["e_theta"].values, result["e_phi"].values], -1)


def true_fields():
    return np.array([each.far_field(THETA, PHI) for each in antennas().values()])


def error_db(result):
    """Of a result at `DIRECTIONS`."""
    return worst_rms_db(fields_of(result), true_fields())
