"""Commands on near-field flights, and on the patterns that they give."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import uavlab

from ..options.transform import TransformOptions
from .common import (
    CampaignArgument,
    FindingsFile,
    Flights,
    Out,
    Phi,
    ResultArgument,
    Theta,
    load_patterns,
    print_warning,
    progress_bar,
    require_output,
)
from .options import with_options

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer()

Frequency = Annotated[float | None, typer.Option(metavar="HZ", help="One of the campaign's frequencies. Default: all.")]


@app.command()
def demo(out: Annotated[Path, typer.Option(help="The folder for the results.")] = Path("uavlab-demo")) -> None:
    """Run the main job on a simulated 16-element array."""
    import uavlab_widgets

    with progress_bar() as progress:
        result = uavlab_widgets.demo(out, progress=progress)
    _print_summary(result, metrics=False)
    typer.echo(f"Saved patterns.nc, patterns.csv and calibration.csv in {out}\nOpen {out / 'overview.png'}")


@app.command()
@with_options(TransformOptions)
def transform(
    campaign: CampaignArgument,
    out: Out,
    flights: Flights = None,
    frequency: Frequency = None,
    directions: Annotated[Path | None, typer.Option(help="A CSV of theta_deg,phi_deg. Default: a grid.")] = None,
    step_deg: Annotated[float | None, typer.Option(help="The grid's step. Default: from the antenna's size.")] = None,
    gain: Annotated[bool, typer.Option(help="Scale the fields to the root of the realised gain.")] = False,
    corrections: Annotated[
        Path | None, typer.Option(help="A .csv or .nc for what self-calibration found, one row a flight.")
    ] = None,
    findings: FindingsFile = None,
    report: Annotated[
        Path | None, typer.Option(help="Write one offline .html page on the result. It turns on --uncertainty.")
    ] = None,
    **options: Any,
) -> None:
    """Transform near-field flights into each port's far field."""
    require_output(out, is_pattern=True)
    if corrections:
        require_output(corrections, out, directions)
    if findings:
        require_output(findings, out, directions, corrections)
    if report:
        from uavlab_widgets.result_report import check_report_path

        check_report_path(report)
        options.setdefault("uncertainty", True)
    with progress_bar() as progress:
        loaded = uavlab.load_campaign(campaign, progress=progress)
        result = uavlab.transform(
            loaded,
            flights=flights,
            frequency_hz=frequency,
            directions=directions,
            step_deg=step_deg,
            progress=progress,
            **options,
        )
    result = uavlab.gain_normalised(result) if gain else result
    saved = uavlab.save(result, out)
    tables = {corrections: uavlab.corrections, findings: uavlab.findings}
    others = [uavlab.save(table_of(result), path) for path, table_of in tables.items() if path]
    _print_summary(result, metrics=False)
    typer.echo(f"Saved {saved}" + " and the other ports' files" * (saved != out and result.sizes["port"] > 1))
    for path in others:
        typer.echo(f"Saved {path}")
    if report:
        import uavlab_widgets

        with progress_bar() as progress:
            uavlab_widgets.save_result_report(loaded, result, report, progress=progress)
        typer.echo(f"Saved {report}")


@app.command()
@with_options(TransformOptions)
def crosscheck(
    campaign: CampaignArgument,
    fit: Annotated[str, typer.Option(help="The flights to fit, separated by commas.")],
    on: Annotated[str, typer.Option(help="The flight to predict.")],
    out: Out,
    frequency: Frequency = None,
    **options: Any,
) -> None:
    """Predict one flight from others, and print the error."""
    from ..band import is_band, tones
    from ..jobs.summary import title
    from ..metadata import about

    require_output(out)
    with progress_bar() as progress:
        result = uavlab.crosscheck(campaign, fit=fit, on=on, frequency_hz=frequency, progress=progress, **options)
    uavlab.save(result, out)
    lines = [title(result)]
    for each in map(about, tones(result)):
        at = f" at {each.frequency_hz / 1e6:g} MHz" * is_band(result)
        lines.append(f"Error on {on}{at}, predicted from {fit}: {each.error_db:.2f} dB")
        if "predicted_sigma" in result:
            share, ratio_db = (each.required(name) for name in ("within_two_sigma", "sigma_over_error_db"))
            lines.append(
                f"{share:.0%} of the errors lie within two sigma, and the sigmas are {ratio_db:+.1f} dB of them"
            )
    typer.echo("\n".join([*lines, *each.self_calibration, f"Saved {out}"]))


@app.command()
@with_options(TransformOptions)
def batch(
    campaigns: Annotated[list[str], typer.Argument(metavar="CAMPAIGN...", help="One for each station.")],
    out: Annotated[Path, typer.Option(help="The folder for the results. Those that are up to date are kept.")],
    each_flight: Annotated[bool, typer.Option(help="Transform each flight alone.")] = False,
    scheduler: Annotated[str | None, typer.Option(help="A dask scheduler's address. Default: a local cluster.")] = None,
    workers: Annotated[int | None, typer.Option(help="Of the local cluster. Default: one for two cores.")] = None,
    directions: Annotated[Path | None, typer.Option(help="A CSV of theta_deg,phi_deg. Default: a grid.")] = None,
    step_deg: Annotated[float | None, typer.Option(help="The grid's step.")] = None,
    **options: Any,
) -> None:
    """Transform every frequency of many campaigns on a dask cluster. Run it again to resume."""
    with progress_bar() as progress:
        parts = uavlab.batch(
            campaigns,
            out,
            each_flight=each_flight,
            scheduler=scheduler,
            workers=workers,
            progress=progress,
            directions=directions,
            step_deg=step_deg,
            **options,
        )
    typer.echo(parts.drop(columns=["error", "merged"]).to_string(index=False))
    for merged in parts["merged"].dropna().unique():
        typer.echo(f"Merged by frequency into {merged}")
    if len(failed := parts[parts["status"] == "failed"]):
        raise uavlab.UavlabError(
            f"{len(failed)} of {len(parts)} parts failed, the first with: {failed['error'].iloc[0]}"
        )


@app.command()
def summary(result: ResultArgument) -> None:
    """Print a result's findings and verdict, and each port's directivity, beamwidths and sidelobes."""
    from ..metadata import about

    loaded = load_patterns(result)
    for finding in about(loaded).findings:
        print_warning(finding)
    _print_summary(loaded, metrics=True)


@app.command()
def beam(
    result: ResultArgument,
    out: Out,
    theta: Theta = None,
    phi: Phi = 0.0,
    weights: Annotated[
        Path | None, typer.Option(help="A CSV of port,weight or port,weight_re,weight_im. Other ports get none.")
    ] = None,
    taper: Annotated[str | None, typer.Option(help="A window over the distance from the middle, such as hann.")] = None,
) -> None:
    """Steer the calibrated array's beam, and save its pattern."""
    from ..formats.weights import read_weights

    require_output(out, result, weights, is_pattern=True)
    by_port = read_weights(weights) if weights else None
    steered = uavlab.array_beam(load_patterns(result), theta, phi, weights=by_port, taper=taper)
    uavlab.save(steered, out)
    _print_summary(steered, metrics=True)
    typer.echo(f"Saved {out}")


def _print_summary(result: "xr.Dataset", *, metrics: bool) -> None:
    from ..jobs.summary import facts, title
    from ..jobs.verdict import headline

    figures = uavlab.summary(result, metrics=metrics).reset_index()
    if "frequency_hz" in figures:
        figures.insert(0, "MHz", [f"{each / 1e6:g}" for each in figures.pop("frequency_hz")])
    table = figures.to_string(index=False, float_format="{:.2f}".format, na_rep="-")
    grade, text = headline(result)
    typer.echo("\n".join([title(result), *facts(result), table, f"Verdict: {grade}. {text}"]))
