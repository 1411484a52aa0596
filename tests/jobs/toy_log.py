"""A log format in one file: a line that says TOY LOG, then rows of time, x, y and z."""

import numpy as np

from uavlab.formats.logs.log import Log, LogFormat, Positions


def read(path, options):
    rows = np.loadtxt(path, skiprows=1)
    return Log(path, "toy log", {"gnss": Positions(rows[:, 0], rows[:, 1:], "local")}, None)


FORMAT = LogFormat("toy log", lambda path, head: path.read_bytes().startswith(b"TOY LOG"), read)
