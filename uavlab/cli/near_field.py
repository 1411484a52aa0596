"""Commands on near-field flights, and on the patterns that they give."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import uavlab

from .common import CampaignArgument, Flights, Keep, Out, print_warning, progress_bar, require_output, split_names

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer()

ResultArgument = Annotated[Path, typer.Argument(metavar="RESULT", help="A .nc file from `uavlab transform`.")]
Method = Annotated[str | None, typer.Option(help="inverse-source, the default.")]
Basis = Annotated[str, typer.Option(help="dipoles or rwg.")]
Love = Annotated[bool | None, typer.Option("--love/--no-love", help="Love's condition. Default: on for rwg.")]
Fineness = Annotated[float | None, typer.Option(help="The mesh's fineness. Default: 2.2, or 4 for rwg.")]
Level = Annotated[float | None, typer.Option(help="A fraction of the largest eigenvalue. Default: from the data.")]
Theta = Annotated[float | None, typer.Option(help="Degrees from zenith. Default: the scan's boresight.")]
Phi = Annotated[float, typer.Option(help="Degrees from east towards north.")]


@app.command()
def demo(out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("uavlab-demo")) -> None:
    """Run the main job on a simulated 16-element array."""
    import uavlab_widgets

    with progress_bar() as progress:
        result = uavlab_widgets.demo(out, progress=progress)
    _print_summary(result, metrics=False)
    typer.echo(f"Saved patterns.nc, patterns.csv and calibration.csv in {out}\nOpen {out / 'overview.png'}")


@app.command()
def transform(
    campaign: CampaignArgument,
    out: Out,
    method: Method = None,
    flights: Flights = None,
    directions: Annotated[Path | None, typer.Option(help="A CSV of theta_deg,phi_deg. Default: a grid.")] = None,
    step_deg: Annotated[float | None, typer.Option(help="The grid's step. Default: from the antenna's size.")] = None,
    basis: Basis = "dipoles",
    love: Love = None,
    points_per_wavelength: Fineness = None,
    regularisation: Level = None,
    keep: Keep = "",
) -> None:
    """Transform near-field flights into each port's far field."""
    require_output(out)
    with progress_bar() as progress:
        result = uavlab.transform(
            uavlab.load_campaign(campaign, progress=progress),
            method=method,
            flights=flights,
            directions=directions,
            step_deg=step_deg,
            progress=progress,
            **_settings(basis, love, points_per_wavelength, regularisation, keep),
        )
    uavlab.save(result, out)
    _print_summary(result, metrics=False)
    typer.echo(f"Saved {out}")


@app.command()
def crosscheck(
    campaign: CampaignArgument,
    fit: Annotated[str, typer.Option(help="The flights to fit, separated by commas.")],
    on: Annotated[str, typer.Option(help="The flight to predict.")],
    out: Out,
    method: Method = None,
    basis: Basis = "dipoles",
    love: Love = None,
    points_per_wavelength: Fineness = None,
    regularisation: Level = None,
    keep: Keep = "",
) -> None:
    """Predict one flight from others, and print the error."""
    from ..jobs.summary import title

    require_output(out)
    settings = _settings(basis, love, points_per_wavelength, regularisation, keep)
    with progress_bar() as progress:
        result = uavlab.crosscheck(campaign, fit=fit, on=on, method=method, progress=progress, **settings)
    uavlab.save(result, out)
    typer.echo(f"{title(result)}\nError on {on}, predicted from {fit}: {result.attrs['error_db']:.2f} dB\nSaved {out}")


@app.command()
def summary(result: ResultArgument) -> None:
    """Print a result's warnings, and each port's directivity, beamwidths and sidelobes."""
    loaded = _load_patterns(result)
    for line in loaded.attrs["warnings"].splitlines():
        print_warning(line)
    _print_summary(loaded, metrics=True)


@app.command()
def calibrate(result: ResultArgument, out: Out, theta: Theta = None, phi: Phi = 0.0) -> None:
    """Save the coefficients that equalise the ports in one direction."""
    require_output(out, result)
    typer.echo(f"Saved {uavlab.save(uavlab.calibration(_load_patterns(result), theta, phi), out)}")


@app.command()
def beam(result: ResultArgument, out: Out, theta: Theta = None, phi: Phi = 0.0) -> None:
    """Steer the calibrated array's beam, and save its pattern."""
    require_output(out, result)
    steered = uavlab.array_beam(_load_patterns(result), theta, phi)
    uavlab.save(steered, out)
    _print_summary(steered, metrics=True)
    typer.echo(f"Saved {out}")


def _settings(basis: str, love: bool | None, fineness: float | None, level: float | None, keep: str) -> dict[str, Any]:
    return {
        "basis": basis,
        "love": love,
        "points_per_wavelength": fineness,
        "regularisation": level,
        "keep": split_names(keep),
    }


def _load_patterns(path: Path) -> "xr.Dataset":
    result = uavlab.load(path)
    if "source_moment" not in result:
        raise uavlab.UavlabError(f"{path}: this is not the result of a transform")
    return result


def _print_summary(result: "xr.Dataset", *, metrics: bool) -> None:
    from ..jobs.summary import facts, title

    table = (
        uavlab.summary(result, metrics=metrics)
        .reset_index()
        .to_string(index=False, float_format="{:.2f}".format, na_rep="-")
    )
    typer.echo("\n".join([title(result), *facts(result), table]))
