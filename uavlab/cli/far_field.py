"""Commands on far-field flights."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import uavlab

from ..options.transform import FlagOptions
from .common import CampaignArgument, Flights, Out, progress_bar, require_output
from .options import with_options

if TYPE_CHECKING:
    import xarray as xr

app = typer.Typer()


@app.command()
@with_options(FlagOptions)
def review(
    campaign: CampaignArgument,
    out: Annotated[Path, typer.Option(help="The output: .nc for the whole result, .csv, or .html for a report.")],
    report: Annotated[Path | None, typer.Option(help="Write the HTML report here as well.")] = None,
    flights: Flights = None,
    **options: Any,
) -> None:
    """Compare far-field flights with each port's simulation, and find faults."""
    from ..jobs.results import check_output
    from ..jobs.summary import facts, title
    from ..jobs.tables import findings_table

    check_output(out, ".html")
    if report and report.suffix.lower() != ".html":
        raise uavlab.UavlabError(f"{report}: the name of a report must end in .html")
    with progress_bar() as progress:
        result = uavlab.review(campaign, flights=flights, progress=progress, **options)
    findings = [f"{row.port} at {row.MHz} MHz: {row.evidence}" for row in findings_table(result).itertuples()]
    typer.echo("\n".join([title(result), *facts(result), *findings]))
    _print_orientations(result)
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
@with_options(FlagOptions)
def offsets(
    campaign: CampaignArgument,
    out: Out,
    by: Annotated[str, typer.Option(help="cluster, element or drone.")] = "cluster",
    flights: Flights = None,
    **options: Any,
) -> None:
    """Find how far clusters, elements or the drone are from where they should be."""
    from ..jobs.summary import facts, title

    require_output(out)
    with progress_bar() as progress:
        result = uavlab.offsets(campaign, by=by, flights=flights, progress=progress, **options)
    uavlab.save(result, out)
    typer.echo("\n".join([title(result), *facts(result)]))
    _print_offsets(result)
    typer.echo(f"Saved {out}")


@app.command()
@with_options(FlagOptions)
def patterns(
    campaign: CampaignArgument,
    out: Out,
    flights: Flights = None,
    component: Annotated[str, typer.Option(help="co for each antenna's own, theta or phi.")] = "co",
    **options: Any,
) -> None:
    """Save each port's embedded pattern along far-field flights."""
    require_output(out)
    with progress_bar() as progress:
        result = uavlab.element_patterns(campaign, flights=flights, component=component, progress=progress, **options)
    _print_orientations(result)
    typer.echo(f"Saved {uavlab.save(result, out)}")


def _print_orientations(result: "xr.Dataset") -> None:
    from ..patterns.pairing import some_names

    orientations = result["orientation"].values
    for orientation in filter(None, dict.fromkeys(orientations)):
        typer.echo(f"Port {some_names(list(result['port'].values[orientations == orientation]))}: {orientation}")


def _print_offsets(result: "xr.Dataset") -> None:
    from ..jobs.tables import offsets_table

    typer.echo(offsets_table(result).to_string(index=False, float_format="{:.3f}".format, na_rep="unseen"))
