"""The `uavlab` command. Each sub-command is a thin layer on a public Python function."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from tqdm import tqdm

import uavlab

from .reporting import Progress, log

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

CampaignArgument = Annotated[
    str, typer.Argument(metavar="CAMPAIGN", help="A campaign file, its folder, or a catalog name.")
]
ResultArgument = Annotated[Path, typer.Argument(metavar="RESULT", help="A .nc file from `uavlab transform`.")]
Out = Annotated[Path, typer.Option(help="The output: .nc for the whole result, or .csv.")]
Flights = Annotated[str | None, typer.Option(help="Names, separated by commas. Default: all.")]
Method = Annotated[str | None, typer.Option(help="inverse-source, the default.")]
Basis = Annotated[str, typer.Option(help="dipoles or rwg.")]
Love = Annotated[bool | None, typer.Option("--love/--no-love", help="Love's condition. Default: on for rwg.")]
Fineness = Annotated[float | None, typer.Option(help="The mesh's fineness. Default: 2.2, or 4 for rwg.")]
Level = Annotated[float | None, typer.Option(help="A fraction of the largest eigenvalue. Default: from the data.")]
Keep = Annotated[str, typer.Option(help="Flags to overlook: takeoff,landing,turn,low_signal,clipped.")]
Theta = Annotated[float | None, typer.Option(help="Degrees from zenith. Default: the scan's boresight.")]
Phi = Annotated[float, typer.Option(help="Degrees from east towards north.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"uavlab {uavlab.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Measure antennas with drones."""


@app.command()
def demo(out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("uavlab-demo")) -> None:
    """Run the main job on a simulated 16-element array."""
    import uavlab_widgets

    with _progress_bar() as progress:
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
    _check_output(out)
    with _progress_bar() as progress:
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
    from .jobs.summary import title

    _check_output(out)
    settings = _settings(basis, love, points_per_wavelength, regularisation, keep)
    with _progress_bar() as progress:
        result = uavlab.crosscheck(campaign, fit=fit, on=on, method=method, progress=progress, **settings)
    uavlab.save(result, out)
    typer.echo(f"{title(result)}\nError on {on}, predicted from {fit}: {result.attrs['error_db']:.2f} dB\nSaved {out}")


@app.command()
def summary(result: ResultArgument) -> None:
    """Print a result's warnings, and each port's directivity, beamwidths and sidelobes."""
    loaded = _load_patterns(result)
    for line in loaded.attrs["warnings"].splitlines():
        _print_warning(line)
    _print_summary(loaded, metrics=True)


@app.command()
def calibrate(result: ResultArgument, out: Out, theta: Theta = None, phi: Phi = 0.0) -> None:
    """Save the coefficients that equalise the ports in one direction."""
    _check_output(out, result)
    typer.echo(f"Saved {uavlab.save(uavlab.calibration(_load_patterns(result), theta, phi), out)}")


@app.command()
def beam(result: ResultArgument, out: Out, theta: Theta = None, phi: Phi = 0.0) -> None:
    """Steer the calibrated array's beam, and save its pattern."""
    _check_output(out, result)
    steered = uavlab.array_beam(_load_patterns(result), theta, phi)
    uavlab.save(steered, out)
    _print_summary(steered, metrics=True)
    typer.echo(f"Saved {out}")


@app.command()
def review(
    campaign: CampaignArgument,
    out: Annotated[Path, typer.Option(help="The output: .nc for the whole result, .csv, or .html for a report.")],
    report: Annotated[Path | None, typer.Option(help="Write the HTML report here as well.")] = None,
    flights: Flights = None,
    keep: Keep = "",
) -> None:
    """Compare far-field flights with each port's simulation, and find faults."""
    from .jobs.results import check_output
    from .jobs.summary import facts, findings_table, title

    check_output(out, ".html")
    if report and report.suffix.lower() != ".html":
        raise uavlab.UavlabError(f"{report}: the name of a report must end in .html")
    with _progress_bar() as progress:
        result = uavlab.review(
            uavlab.load_campaign(campaign, progress=progress), flights=flights, keep=_names(keep), progress=progress
        )
    findings = [f"{row.port} at {row.MHz} MHz: {row.evidence}" for row in findings_table(result).itertuples()]
    typer.echo("\n".join([title(result), *facts(result), *findings]))
    if "dx_m" in result:
        _print_offsets(result)
    for path in filter(None, [out, report]):
        if path.suffix.lower() == ".html":
            import uavlab_widgets

            uavlab_widgets.save_report(result, path)
        else:
            uavlab.save(result, path)
        typer.echo(f"Saved {path}")


@app.command()
def offsets(
    campaign: CampaignArgument,
    out: Out,
    by: Annotated[str, typer.Option(help="cluster, element or drone.")] = "cluster",
    flights: Flights = None,
    keep: Keep = "",
) -> None:
    """Find how far clusters, elements or the drone are from where they should be."""
    from .jobs.summary import facts, title

    _check_output(out)
    with _progress_bar() as progress:
        loaded = uavlab.load_campaign(campaign, progress=progress)
        result = uavlab.offsets(loaded, by=by, flights=flights, keep=_names(keep), progress=progress)
    uavlab.save(result, out)
    typer.echo("\n".join([title(result), *facts(result)]))
    _print_offsets(result)
    typer.echo(f"Saved {out}")


@app.command()
def patterns(campaign: CampaignArgument, out: Out, flights: Flights = None, keep: Keep = "") -> None:
    """Save each port's embedded pattern along far-field flights."""
    _check_output(out)
    with _progress_bar() as progress:
        loaded = uavlab.load_campaign(campaign, progress=progress)
        result = uavlab.element_patterns(loaded, flights=flights, keep=_names(keep), progress=progress)
    typer.echo(f"Saved {uavlab.save(result, out)}")


@app.command()
def catalog(add: Annotated[Path | None, typer.Option(help="Remember a folder of your own campaigns.")] = None) -> None:
    """List the campaigns that are known by name."""
    if add:
        typer.echo(f"Added {add} to {uavlab.add_catalog_folder(add)}")
    entries = uavlab.list_catalog()
    width = max((len(entry.name) for entry in entries), default=0)
    for entry in entries:
        typer.echo(f"{entry.name:<{width}}  {entry.description}")


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def lab(
    context: typer.Context,
    folder: Annotated[Path, typer.Option(help="Where your copies of the notebooks live.")] = Path("uavlab-notebooks"),
) -> None:
    """Open the notebooks in JupyterLab. Other options are passed on to it."""
    import uavlab_widgets

    raise typer.Exit(uavlab_widgets.lab(folder, context.args))


@app.command()
def serve(
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to listen on.")] = 5006,
    address: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    allow_origin: Annotated[list[str] | None, typer.Option(help="A HOST:PORT by which visitors come.")] = None,
    show: Annotated[bool, typer.Option(help="Open a browser.")] = False,
) -> None:
    """Serve the viewers as web apps."""
    import uavlab_widgets

    uavlab_widgets.serve(port=port, address=address, origins=allow_origin or (), show=show)


def main() -> None:
    """Run the command line, with warnings and errors as plain lines."""
    log.addHandler(_LogLines())
    log.setLevel(logging.INFO)
    log.propagate = False
    warnings.showwarning = lambda message, *_, **__: _print_warning(str(message))  # type: ignore[assignment]
    try:
        app()
    except (uavlab.UavlabError, OSError) as error:
        sys.exit(f"error: {error}")
    except MemoryError as error:
        sys.exit(f"error: the machine ran out of memory ({error})")


class _LogLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tqdm.write(record.getMessage(), sys.stderr)


def _print_warning(message: str) -> None:
    tqdm.write(f"warning: {message}", sys.stderr)


@contextmanager
def _progress_bar() -> Iterator[Progress]:
    with tqdm(total=1.0, bar_format="{desc:<28}{bar:30} {elapsed}", leave=False, disable=None) as bar:

        def show(stage: str, fraction: float) -> None:
            bar.n = fraction
            bar.set_description_str(stage)

        yield show


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _settings(basis: str, love: bool | None, fineness: float | None, level: float | None, keep: str) -> dict[str, Any]:
    return {
        "basis": basis,
        "love": love,
        "points_per_wavelength": fineness,
        "regularisation": level,
        "keep": _names(keep),
    }


def _check_output(out: Path, source: Path | None = None) -> None:
    from .jobs.results import check_output

    check_output(out)
    if source and out.resolve() == source.resolve():
        raise uavlab.UavlabError(f"{out}: this is the input, so it is not overwritten")


def _load_patterns(path: Path) -> "xr.Dataset":
    result = uavlab.load(path)
    if "source_moment" not in result:
        raise uavlab.UavlabError(f"{path}: this is not the result of a transform")
    return result


def _print_summary(result: "xr.Dataset", *, metrics: bool) -> None:
    from .jobs.summary import facts, title

    table = (
        uavlab.summary(result, metrics=metrics)
        .reset_index()
        .to_string(index=False, float_format="{:.2f}".format, na_rep="-")
    )
    typer.echo("\n".join([title(result), *facts(result), table]))


def _print_offsets(result: "xr.Dataset") -> None:
    from .jobs.summary import offsets_table

    typer.echo(offsets_table(result).to_string(index=False, float_format="{:.3f}".format, na_rep="unseen"))
