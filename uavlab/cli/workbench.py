"""Commands that list the catalog, and open the notebooks and the apps."""

from pathlib import Path
from typing import Annotated

import typer

import uavlab

from .common import progress_bar

app = typer.Typer()


@app.command()
def catalog(
    add: Annotated[Path | None, typer.Option(help="Remember a folder of your own campaigns.")] = None,
    fetch: Annotated[list[str] | None, typer.Option(help="Download or simulate this campaign now.")] = None,
) -> None:
    """List the campaigns that are known by name."""
    if add:
        typer.echo(f"Added {add} to {uavlab.add_catalog_folder(add)}")
    for name in fetch or ():
        with progress_bar() as progress:
            typer.echo(f"{name} is in {uavlab.load_campaign(name, progress=progress).path.parent}")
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
    paths: Annotated[list[Path] | None, typer.Argument(help="Folders or saved results of your own to open.")] = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to listen on.")] = 5006,
    address: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    allow_origin: Annotated[list[str] | None, typer.Option(help="A URL or HOST:PORT by which visitors come.")] = None,
    show: Annotated[bool, typer.Option(help="Open a browser.")] = False,
    credentials: Annotated[Path | None, typer.Option(help="A JSON file of names and passwords, for a login.")] = None,
) -> None:
    """Serve the viewers as web apps, for the catalog and for what lies beneath the paths given."""
    import uavlab_widgets

    uavlab_widgets.serve(
        paths or (), port=port, address=address, origins=allow_origin or (), show=show, credentials=credentials
    )
