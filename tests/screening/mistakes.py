"""The mistakes that people make, applied to a copy of a campaign whose recordings are SigMF."""

import json
import shutil
import stat
import tomllib
from pathlib import Path

import numpy as np
import tomli_w


class Copy:
    """Each method spoils the copy and returns it. Flights and channels are given by number."""

    def __init__(self, source, folder, *, keeps_plans=False):
        self.folder = Path(shutil.copytree(source, folder))
        for path in (self.folder, *self.folder.iterdir()):
            path.chmod(path.stat().st_mode | stat.S_IWUSR)
        self.settings = tomllib.loads((self.folder / "campaign.toml").read_text())
        self.flights, self.rng = self.settings["flight"], np.random.default_rng(1)
        for flight in () if keeps_plans else self.flights:
            flight.pop("plan", None)

    @property
    def path(self):
        (self.folder / "campaign.toml").write_text(tomli_w.dumps(self.settings))
        return self.folder / "campaign.toml"

    def record(self, flight, change, rate_factor=1.0):
        """`change` takes the values (sample, channel) and their rate, and returns others."""
        meta = self.folder / self.flights[flight]["rf"]
        header, data = json.loads(meta.read_text()), meta.with_suffix(".sigmf-data")
        values = np.fromfile(data, "c8").reshape(-1, len(self.flights[flight]["channels"]))
        change(values, header["global"]["core:sample_rate"]).astype("c8").tofile(data)
        header["global"]["core:sample_rate"] *= rate_factor
        header["global"].pop("core:sha512", None)
        meta.write_text(json.dumps(header))
        return self

    def rewire(self, channels, flights=(0, 1)):
        """Each of the `channels` gets the next one's name."""
        for names in (self.flights[each]["channels"] for each in flights):
            for channel, name in zip(channels, [names[each] for each in np.roll(channels, -1)], strict=True):
                names[channel] = name
        return self

    def replace(self, flight, channels=slice(None), *, start=0.0, stop=1.0, noise=1.0, offset=0.0):
        """Put noise, of a size against the signal's, in place of a share of the recording."""

        def change(values, _rate):
            part = values[int(start * len(values)) : int(stop * len(values))]
            white = self.rng.standard_normal((*part[:, channels].shape, 2)).view(complex)[..., 0]
            part[:, channels] = (noise * white + offset) * np.abs(values[:, channels]).std()
            return values

        return self.record(flight, change)

    def clip(self, flight, channel):
        def change(values, _rate):
            levels = np.abs(values[:, channel])
            values[:, channel] *= np.minimum(1, levels.max() / 2 / levels)
            return values

        return self.record(flight, change)

    def drop(self, flight, share, seconds):
        return self.record(
            flight,
            lambda values, rate: np.delete(values, int(share * len(values)) + np.arange(round(seconds * rate)), 0),
        )

    def restart(self, flight):
        def change(values, _rate):
            count = values.shape[1]
            return values * np.exp(0.1 * self.rng.standard_normal(count) + 2j * np.pi * self.rng.random(count))

        return self.record(flight, change)

    def stop_recording(self, flight, share):
        return self.record(flight, lambda values, _rate: values[: int(share * len(values))])

    def cut_log(self, flight, start, stop):
        log = self.folder / self.flights[flight]["pose"]
        lines = log.read_text().splitlines(keepends=True)
        log.write_text("".join(lines[: int(start * len(lines))] + lines[int(stop * len(lines)) :]))
        return self

    def scale_lever_arm(self, factor):
        probe = self.settings["probe"][0]
        probe["lever_arm_m"] = [factor * each for each in probe["lever_arm_m"]]
        return self

    def set_flights(self, **keys):
        for flight in self.flights:
            flight.update(keys)
        return self

    def move_enclosure(self, east_m):
        self.settings["antenna"]["enclosure"]["centre_m"][0] += east_m
        return self
