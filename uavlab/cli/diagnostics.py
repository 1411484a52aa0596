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


@app.command()
def compare(
    result: ResultArgument,
    reference: Annotated[
        Path, typer.Argument(metavar="REFERENCE", help="Another result, or a solver's file named after its port.")
    ],
    out: MaybeOut = None,
) -> None:
    """Print how far a result's patterns are from a reference's."""
    if out:
        require_output(out, result, reference)
    read = uavlab.load if reference.suffix.lower() in (".nc", ".csv") else uavlab.read_pattern
    _report(uavlab.compare_patterns(load_patterns(result), read(reference)), out)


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
    require_output(out, result)
    projected = uavlab.love_currents(load_patterns(result))
    uavlab.save(projected, out)
    typer.echo(f"The far field changed by {projected.attrs['projection_error_db']:.1f} dB\nSaved {out}")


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
    from ..jobs.summary import title

    peaks = compared[["peak_deviation_db", "peak_stray_signal_db", "peak_error_db"]].to_dataframe().reset_index()
    typer.echo(f"{title(compared)}\n{peaks.to_string(index=False, float_format='{:.1f}'.format)}")
    if out:
        typer.echo(f"Saved {uavlab.save(compared, out)}")
