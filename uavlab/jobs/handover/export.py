"""Write a result for a telescope's pipeline, in the format of the path's ending."""

import os
from pathlib import Path

import xarray as xr

from ...formats.uvcal import write_uvcal
from ...formats.writing import written_together
from ...patterns.far_field import grid_axes
from ...patterns.kinds import has_sources
from ...reporting import UavlabError
from ..pattern_files import require_far_field
from .beams import save_uvbeams, whole_tones
from .gains import to_uvcal
from .waves import save_oskar_model, save_sph

EXPORT_SUFFIXES = (".beamfits", ".calh5", ".calfits", ".sph", ".tm")


def export(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    step_deg: float | None = None,
    phase_centre: str = "antenna",
    conjugate: bool = False,
) -> list[Path]:
    """Write beams, gains or spherical waves at all frequencies. Each file states its conventions and its validity.

    Parameters
    ----------
    result
        From `transform`, `apply_calibration`, `array_beam` or `load`.
    path
        Its ending picks the format. `.beamfits` is a UVBeam for each antenna, and `.calh5` or `.calfits` one UVCal;
        these need `uavlab[uvbeam]`. `.sph` is TICRA's spherical waves for each port, and `.tm` the folder of a
        telescope model for OSKAR. A name replaces `{antenna}` or `{port}`, or else follows the stem.
    step_deg
        Of a UVBeam's grid, in degrees. The default resolves the lobes, whatever the result's own grid.
    phase_centre, conjugate
        As for `to_uvbeam`. Only a UVBeam can be conjugated.

    Returns
    -------
    list of pathlib.Path
        The files, or OSKAR's folder. After an error none is written.

    Examples
    --------
    >>> [path.name for path in uavlab.export(result, "waves/{port}.sph")]
    ['e01.sph', 'e02.sph', 'e03.sph', 'e04.sph']
    """
    path = Path(path)
    if (suffix := path.suffix.lower()) not in EXPORT_SUFFIXES:
        raise UavlabError(f"{path}: the name of an export must end in {' or '.join(EXPORT_SUFFIXES)}")
    if path.exists() and path.is_dir() != (suffix == ".tm"):
        raise UavlabError(f"{path}: a {'file' if path.is_dir() else 'folder'} is expected here, and this is none")
    if suffix != ".beamfits" and (conjugate or step_deg is not None):
        raise UavlabError(f"{path}: step_deg and conjugate apply to a .beamfits file alone")
    require_far_field(result, path)
    if suffix == ".tm":
        return save_oskar_model(result, path, phase_centre)
    with written_together():
        if suffix == ".sph":
            return save_sph(result, path, phase_centre)
        if suffix == ".beamfits":
            if step_deg is None and has_sources(result):
                step_deg = float(grid_axes(whole_tones(result, path)[-1])[0][1])
            return save_uvbeams(result, path, step_deg, phase_centre, conjugate=conjugate)
        write_uvcal(path, to_uvcal(result))
    return [path]
