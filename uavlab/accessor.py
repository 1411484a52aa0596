"""Gives every xarray dataset the attribute `uavlab`. What it holds is loaded on first use, as it brings the plots."""

from typing import Any

import xarray as xr


@xr.register_dataset_accessor("uavlab")
class _Accessor:
    def __new__(cls, dataset: xr.Dataset) -> Any:
        from uavlab_widgets.accessor import ResultAccessor

        return ResultAccessor(dataset)
