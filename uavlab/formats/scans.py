"""A flight's `samples` as one table of poses and values, whatever the file's format."""

from collections.abc import Sequence
from pathlib import Path

from .arrays import read_columns
from .files import read_head
from .logs.tables import POSE_COLUMNS
from .nsi import field_listed
from .nsi_scan import table_from_listing
from .receivers.format import Request
from .receivers.recording import channel_columns
from .table import Table
from .times import TIME_COLUMNS


def read_scan(path: Path, request: Request, grid_axes: Sequence[str] = ()) -> Table:
    """A text table, a file of arrays, or an NSI listing."""
    if field_listed(read_head(path)) == "Near":
        request.refuse_several_tones(path, "an NSI listing is of one frequency")
        return table_from_listing(path, request)
    expected = [*TIME_COLUMNS, *POSE_COLUMNS, *channel_columns(request.channels)]
    return request.once(path, lambda: read_columns(path, expected, request.columns, grid_axes))
