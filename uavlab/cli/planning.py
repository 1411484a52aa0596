"""The command that plans a flight."""

from pathlib import Path
from typing import Annotated, Any

import typer

import uavlab

from ..options.declaration import checked
from ..options.flight import FlightOptions
from ..options.plan import DryRunOptions, PlanOptions
from .common import CampaignArgument, print_warning, progress_bar, require_output
from .options import with_options

app = typer.Typer()


@app.command()
@with_options(PlanOptions, DryRunOptions, without=("frequency_hz", "seed"))
def plan(
    campaign: CampaignArgument,
    out: Annotated[Path, typer.Option(help="The route as .csv or .nc, or the mission as .plan, .waypoints or .kml.")],
    points: Annotated[Path | None, typer.Option(help="A CSV of your own candidates, x_m,y_m,z_m.")] = None,
    dry_run: Annotated[bool, typer.Option(help="Predict the pattern's error in simulation.")] = True,
    setpoints: Annotated[
        Path | None, typer.Option(help="Write the 20 ms setpoints of each streamed sortie here as well.")
    ] = None,
    **options: Any,
) -> None:
    """Plan the shortest flight that still gives the pattern.

    A mission comes with its fence, a parameter file that must be loaded, and a flight card.
    """
    from ..autopilot.sorties import plan_sorties
    from ..formats.missions import WRITERS
    from ..jobs.mission import as_datasets, numbered, options_among, options_for, require_site, write_missions
    from ..jobs.plan_summary import plan_facts
    from ..jobs.results import check_output
    from ..jobs.routes import route_of
    from ..jobs.summary import title
    from ..metadata import about
    from ..planning.registry import route_method

    is_mission = check_output(out, *WRITERS).suffix.lower() in WRITERS
    if setpoints:
        require_output(setpoints, out)
    given = options_among(FlightOptions, options)
    flight = options_for(out, checked(FlightOptions, given))
    loaded = uavlab.load_campaign(campaign)
    if is_mission:
        require_site(loaded)

    with progress_bar() as progress:
        route = uavlab.plan(loaded, points=points, progress=progress, **options_among(PlanOptions, options))
        # Every check comes before any file is written.
        streams = uavlab.sorties(route, loaded, streamed=True, **flight) if setpoints else []
        if is_mission:
            planned = plan_sorties(route_of(route), loaded, flight, streamed=False)
            flights, written = as_datasets(route, planned), write_missions(route, planned, out)
        else:
            try:
                flights = streams or uavlab.sorties(route, loaded, **flight)
            except uavlab.UavlabError as error:
                flights = []
                print_warning(f"The route is saved, but it cannot be flown as set: {error}")
            written = [uavlab.save(route.assign_attrs(given), out)]
        for path, sortie in zip(numbered(setpoints, len(streams)) if setpoints else [], streams, strict=True):
            written.append(uavlab.save(uavlab.trajectory(sortie), path))
        run = None
        if dry_run and not route_method(about(route).method).is_far_field:
            conditions: dict[str, Any] = {**options_among(DryRunOptions, options), **flight}
            streamed = bool(streams) and not is_mission
            try:
                run = uavlab.dry_run(route, loaded, streamed=streamed, progress=progress, **conditions)
            except uavlab.UavlabError as error:  # the plan is good, and already saved
                print_warning(f"There is no dry run: {error}")
    typer.echo("\n".join([title(route), *plan_facts(route, flights, run), *(f"Saved {path}" for path in written)]))
