"""What every dataset carries with it: its history, its warnings, and checksums of its inputs."""

import json
from collections.abc import Iterable, Mapping

import xarray as xr


def record(
    dataset: xr.Dataset, step: str, *, warnings: Iterable[str] = (), checksums: Mapping[str, str] | None = None
) -> xr.Dataset:
    """A shallow copy of `dataset` with one more line of history, and more warnings and checksums."""
    attrs = dataset.attrs
    return dataset.assign_attrs(
        history="\n".join([*attrs.get("history", "").splitlines(), step]),
        warnings="\n".join(dict.fromkeys([*attrs.get("warnings", "").splitlines(), *warnings])),
        checksums=json.dumps({**json.loads(attrs.get("checksums", "{}")), **(checksums or {})}),
    )
