"""Commands that compare patterns, and look into a result's sources."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import uavlab

from ..options.transform import TransformOptions
from .common import CampaignArgument, Out, ResultArgument, load_patterns, progress_bar, require_output
from .options import with_options

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer()

Point = Annotated[tuple[float, float, float], typer.Option(metavar="X Y Z")]
MaybeOut = Annotated[Path | None, typer.Option(help="Save the differences by direction, as .nc or .csv.")]
_PATTERN_HELP = "A result or element patterns (.nc), a far field (.csv), or a solver's file. {port} names one for each."
MaybePoint = tuple[float, float, float] | None


@app.command()
def compare(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help=_PATTERN_HELP)],
    reference: Annotated[Path, typer.Argument(metavar="REFERENCE", help="Another of any of these kinds.")],
    out: MaybeOut = None,
    port: Annotated[str | None, typer.Option(help="Compare this port alone, whatever the file is named.")] = None,
    frequency_hz: Annotated[float | None, typer.Option(help="Of solvers' files. Default: the other pattern's.")] = None,
    origin: Annotated[MaybePoint, typer.Option(metavar="X Y Z", help="The file's phase origin, in metres.")] = None,
    x_axis: Annotated[MaybePoint, typer.Option(metavar="X Y Z", help="The file's x axis in the local frame.")] = None,
    z_axis: Annotated[MaybePoint, typer.Option(metavar="X Y Z", help="The file's z axis in the local frame.")] = None,
) -> None:
    """Print how far two patterns are apart: any two of a result, a solver's file and far-field cuts."""
    from ..jobs.validation import read_pair

    if out:
        require_output(out, result, reference)
    patterns = read_pair(result, reference, port, frequency_hz)
    _report(uavlab.compare_patterns(*patterns, origin_m=origin, x_axis=x_axis, z_axis=z_axis), out)


@app.command()
@with_options(TransformOptions)
def repeatability(
    campaign: CampaignArgument,
    first: Annotated[str, typer.Option(help="Flights, separated by commas.")],
    second: Annotated[str, typer.Option(help="Other flights.")],
    out: MaybeOut = None,
    **options: Any,
) -> None:
    """Transform two flights apart, and print how far their patterns differ."""
    if out:
        require_output(out)
    with progress_bar() as progress:
        compared = uavlab.repeatability(campaign, first, second, progress=progress, **options)
    _report(compared, out)


@app.command()
def love(result: ResultArgument, out: Out) -> None:
    """Save a result with its sources replaced by Love's currents."""
    from ..band import tones
    from ..metadata import about

    require_output(out, result)
    projected = uavlab.love_currents(load_patterns(result))
    uavlab.save(projected, out)
    change_db = max(about(each).projection_error_db for each in tones(projected))
    typer.echo(f"The far field changed by {change_db:.1f} dB\nSaved {out}")


@app.command()
def mask(
    result: ResultArgument, out: Out, centre: Point, radius: Annotated[float, typer.Option(help="In metres.")]
) -> None:
    """Remove the currents around a point, and save the pattern of the rest."""
    require_output(out, result)
    typer.echo(f"Saved {uavlab.save(uavlab.mask_currents(load_patterns(result), centre, radius), out)}")


@app.command()
def field(
    result: ResultArgument,
    out: Out,
    centre: Point,
    normal: Point,
    size: Annotated[float, typer.Option(help="The square's side, in metres.")],
    points: Annotated[int, typer.Option(help="Along each side.")] = 81,
) -> None:
    """Save the near field on a plane."""
    require_output(out, result)
    typer.echo(f"Saved {uavlab.save(uavlab.field_on_plane(load_patterns(result), centre, normal, size, points), out)}")


def _report(compared: "xr.Dataset", out: Path | None) -> None:
    from ..band import tones
    from ..jobs.summary import title
    from ..jobs.validation import comparison_table
    from ..metadata import about

    if about(compared).campaign:
        typer.echo(title(compared))
    highest = about(tones(compared)[-1])
    for line in highest.required("assumptions").splitlines():
        if line not in highest.warnings:
            typer.echo(line)
    typer.echo(comparison_table(compared).to_string(index=False))
    if out:
        typer.echo(f"Saved {uavlab.save(compared, out)}")
