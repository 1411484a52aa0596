"""The samples of a campaign as one labelled dataset."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..campaign.schema import Campaign, Flight
from ..geometry.dipoles import Dipoles
from ..geometry.frames import attitude_from_quaternion
from ..metadata import about, record
from ..reporting import collect_findings
from .flags import Flag, flag_names, is_flagged
from .flight import FlightData, read_flight

_ACCURACY = {"units": "m", "long_name": "standard deviation that the log states, horizontally and vertically"}


def align_flights(campaign: Campaign, flights: Sequence[Flight]) -> xr.Dataset:
    """Flights at one frequency as a dataset of (sample, port), where a sample is one probe at one time."""
    (frequency_hz,) = {campaign.frequency_of(flight) for flight in flights}
    ports = list(dict.fromkeys(channel.port for flight in flights for channel in flight.channels))
    with collect_findings() as findings:
        read = [read_flight(campaign, flight) for flight in flights]
    blocks = [
        block
        for flight, data in zip(flights, read, strict=True)
        for block in _blocks_by_probe(campaign, flight, data, ports)
    ]
    arrays = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    has_phase = all(data.recording.has_phase for data in read)
    if not has_phase:
        arrays["value"] = np.abs(arrays["value"]) + 0j
    is_coherent = campaign.is_coherent and not any(data.recording.is_correlated for data in read)
    flag_legend = {"flag_masks": np.array(list(Flag), np.uint16), "flag_meanings": " ".join(flag_names())}
    dataset = xr.Dataset(
        {
            "value": (("sample", "port"), arrays["value"], {"long_name": "received signal"}),
            "flags": (("sample", "port"), arrays["flags"], flag_legend),
            "weight": ("sample", arrays["weight"], {"long_name": "inverse of the relative variance"}),
            "position_m": (("sample", "xyz"), arrays["position_m"], {"units": "m", "long_name": "phase centre"}),
            "position_accuracy_m": (("sample", "direction"), arrays["accuracy_m"], _ACCURACY),
            "attitude": (("sample", "wxyz"), arrays["attitude"], {"long_name": "quaternion, body to local"}),
        },
        {"port": ports} | {name: ("sample", arrays[name]) for name in ("flight", "probe", "row", "time_s")},
        {
            "kind": "samples",
            "campaign": campaign.title,
            "origin": campaign.stated_origin,
            "frequency_hz": frequency_hz,
            "phase": "none" if not has_phase else "coherent" if is_coherent else "drifting",
        },
    )
    return record(
        dataset,
        f"aligned {', '.join(flight.name for flight in flights)}",
        findings=findings,
        checksums=campaign.checksums([campaign.path, *(path for data in read for path in data.files)]),
    )


def names_in(labels: np.ndarray) -> list[str]:
    """The distinct labels, in the order of their first samples. They come in long runs, so only changes are hashed."""
    return list(dict.fromkeys([*labels[:1], *labels[1:][labels[1:] != labels[:-1]]]))


def by_flight(samples: xr.Dataset) -> dict[str, xr.Dataset]:
    """Each flight's own samples. Where they follow each other, as they usually do, nothing is copied."""
    parts = {}
    for name in names_in(samples["flight"].values):
        rows = np.flatnonzero(samples["flight"].values == name)
        parts[str(name)] = samples.isel(sample=slice(rows[0], rows[-1] + 1) if np.ptp(rows) < len(rows) else rows)
    return parts


def probes_of(samples: xr.Dataset, campaign: Campaign) -> dict[str, Dipoles]:
    """The probes that took `samples`, by name."""
    names = sorted(names_in(samples["probe"].values))
    return {name: campaign.probe_dipoles(name, about(samples).frequency_hz) for name in names}


def track_edges(samples: xr.Dataset) -> np.ndarray:
    """The first sample of each run of one flight and one probe, and then the number of samples."""
    flights, probes = samples["flight"].values, samples["probe"].values
    changes = (flights[1:] != flights[:-1]) | (probes[1:] != probes[:-1])
    return np.r_[0, 1 + np.flatnonzero(changes), len(flights)]


def rotations_of(samples: xr.Dataset) -> np.ndarray:
    """Each sample's rotation matrix from body axes to the local frame."""
    return attitude_from_quaternion(samples["attitude"].values).as_matrix()


def _blocks_by_probe(
    campaign: Campaign, flight: Flight, data: FlightData, ports: list[str]
) -> list[dict[str, np.ndarray]]:
    """One flight's part of the dataset's arrays for each of its probes, in time order."""
    count, times_s = len(data.flags), data.recording.times_s
    order = slice(None) if times_s is None or np.all(np.diff(times_s) >= 0) else np.argsort(times_s, kind="stable")
    blocks = []
    for probe in campaign.probes:
        channels = [index for index, channel in enumerate(flight.channels) if channel.probe in (None, probe.name)]
        if not channels:
            continue
        columns = [ports.index(flight.channels[index].port) for index in channels]
        value, flags = data.recording.values, data.flags
        is_laid_out_by_port = channels == columns == list(range(len(ports))) and len(channels) == len(flight.channels)
        if not is_laid_out_by_port:
            value = np.full((count, len(ports)), np.nan, np.complex64)
            flags = np.full((count, len(ports)), Flag.MISSING, np.uint16)
            value[:, columns], flags[:, columns] = data.recording.values[:, channels], data.flags[:, channels]
        value[is_flagged(flags, Flag.MISSING)] = np.nan
        centres = data.poses.positions_m + data.poses.attitudes.apply(np.array(probe.lever_arm_m))
        blocks.append(
            {
                "value": value,
                "flags": flags,
                "position_m": np.where(data.poses.known[:, None], centres, np.nan),
                "accuracy_m": data.poses.accuracy_m.astype(np.float32),
                "attitude": data.poses.attitudes.as_quat(scalar_first=True),
                "weight": np.full(count, flight.weight),
                "flight": np.full(count, flight.name),
                "probe": np.full(count, probe.name),
                "row": np.arange(count),
                "time_s": np.full(count, np.nan) if times_s is None else times_s,
            }
        )
    return [{name: values[order] for name, values in block.items()} for block in blocks]
