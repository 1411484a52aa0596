"""Commands that take a user's own files to a campaign, and patterns from one format to another."""

from pathlib import Path
from typing import Annotated

import typer

import uavlab

from .common import CampaignArgument, FindingsFile, Flights, progress_bar, require_output

app = typer.Typer()


@app.command()
def inspect(file: Path) -> None:
    """Print what a log, recording, scan, pattern, layout or result holds."""
    facts = uavlab.inspect(file)
    width = max(map(len, facts))
    typer.echo("\n".join([str(file), *(f"  {name:<{width}}  {text}" for name, text in facts.items())]))


@app.command()
def init(folder: Path) -> None:
    """Draft a campaign file from the files in a folder, and list what it still needs."""
    with progress_bar() as progress:
        needs = uavlab.draft_campaign(folder, progress=progress)
    typer.echo(f"Wrote {folder / 'campaign.toml'}. {'It still needs:' if needs else 'It needs nothing more.'}")
    for need in needs:
        typer.echo(f"  - {need}")
    typer.echo(f"Then run: uavlab check {folder}")


@app.command()
def check(
    campaign: CampaignArgument,
    flights: Flights = None,
    reach_s: Annotated[float, typer.Option(help="How large a clock offset to look for.")] = 40.0,
    out: Annotated[Path | None, typer.Option(help="Save the table of flights, as .nc or .csv.")] = None,
    findings: FindingsFile = None,
    plot: Annotated[Path | None, typer.Option(help="Save the plot of the clock offset, as .png, .svg or .pdf.")] = None,
) -> None:
    """Say of each flight whether to keep it or to fly it again, and find the campaign file's mistakes."""
    from ..jobs.summary import title
    from ..jobs.tables import check_table
    from ..metadata import about

    if out:
        require_output(out)
    if findings:
        require_output(findings, out)
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise uavlab.UavlabError(f"{plot}: the name of a plot must end in .png, .svg or .pdf")
    with progress_bar() as progress:
        result = uavlab.check(
            uavlab.load_campaign(campaign, progress=progress), flights=flights, reach_s=reach_s, progress=progress
        )
    typer.echo(title(result))
    by_flight = result.drop_dims("tried_s").to_dataframe() if "flight" in result.dims else None
    if by_flight is not None:
        table = check_table(result).drop(columns=["decision", "advice"])
        typer.echo(table.to_string(index=False, float_format="{:.3f}".format, na_rep="-"))
        for name, row in by_flight.iterrows():
            typer.echo("\n  ".join([f"Flight {name} was read as follows.", *row["assumed"].splitlines()]))
            for subject, note in (("clock offset", row["clock_note"]), ("phase's sign", row["sign_note"])):
                if note:
                    typer.echo(f"  Cannot tell its {subject}: {note}")
    if findings:
        typer.echo(f"Saved {uavlab.save(uavlab.findings(result), findings)}")
    if out:
        typer.echo(f"Saved {uavlab.save(result, out)}")
    if plot:
        import uavlab_widgets

        uavlab_widgets.clock_plot(result, plot)
        typer.echo(f"Saved {plot}")
    count = len(about(result).findings)
    typer.echo(f"{count} finding{'s' * (count > 1)}" if count else "Nothing suspect was found")
    for name, row in by_flight.iterrows() if by_flight is not None else ():
        typer.echo(f"{name}: {row['decision']}" + f". {row['advice']}" * bool(row["advice"]))


@app.command()
def convert(
    source: Annotated[Path, typer.Argument(help="A solver's pattern, or a transform's result as .nc.")],
    out: Annotated[Path, typer.Option(help="Ends in .ffe, .ffs, .cut, .beamfits, .csv or .nc. It may hold {port}.")],
    frequency_hz: Annotated[float | None, typer.Option(help="Picks a pattern, or states its frequency.")] = None,
    index: Annotated[int | None, typer.Option(help="Picks a pattern by its place in the file, from 0.")] = None,
    co_polar_deg: Annotated[float | None, typer.Option(help="The co-polar axis, from x towards y.")] = None,
) -> None:
    """Write a pattern in another format."""
    from ..band import tone

    require_output(out, source, is_pattern=True)
    pattern = (
        uavlab.load(source)
        if source.suffix.lower() == ".nc"
        else uavlab.read_pattern(source, frequency_hz, index, co_polar_deg=co_polar_deg)
    )
    typer.echo(f"Saved {uavlab.save(tone(pattern, frequency_hz) if frequency_hz else pattern, out)}")
