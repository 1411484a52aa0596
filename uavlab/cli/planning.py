"""The command that plans a flight."""

from pathlib import Path
from typing import Annotated, Any

import typer

import uavlab

from .common import CampaignArgument, print_warning, progress_bar, require_output

app = typer.Typer()

# `uavlab fly` shares these. None leaves the choice to the function behind the command.
Speed = Annotated[float | None, typer.Option(help="The limit, in m/s. Default: 3.")]
Acceleration = Annotated[float | None, typer.Option(help="The limit, in m/s^2. Default: 1.")]
Heading = Annotated[float | None, typer.Option(help="Held throughout, in degrees clockwise from north. Default: 0.")]
BatteryMinutes = Annotated[float | None, typer.Option(help="The longest sortie, in minutes. Default: 20.")]
HeightSource = Annotated[
    str | None, typer.Option(help="Of the autopilot: gnss (RTK, the default), external (a tracker) or barometer.")
]


def given(**options: Any) -> dict[str, Any]:
    """The options that are set."""
    return {name: value for name, value in options.items() if value is not None}


@app.command()
def plan(
    campaign: CampaignArgument,
    out: Annotated[Path, typer.Option(help="The route as .csv or .nc, or the mission as .plan, .waypoints or .kml.")],
    method: Annotated[
        str, typer.Option(help="cpqr, informed, raster, spiral, meander, rings, cuts or azimuthal.")
    ] = "cpqr",
    height: Annotated[
        float | None, typer.Option(help="Of a plane, or of the top of a wall or cylinder, in metres.")
    ] = None,
    size: Annotated[float | None, typer.Option(help="The side of a plane, or the width of a wall.")] = None,
    threshold: Annotated[float | None, typer.Option(help="Where cpqr stops. Default: 0.001.")] = None,
    surface: Annotated[str | None, typer.Option(help="plane, wall, cylinder or hemisphere.")] = None,
    radius: Annotated[
        float | None, typer.Option(help="Of a cylinder or hemisphere, or the distance to a wall.")
    ] = None,
    azimuth: Annotated[float, typer.Option(help="Phi of the middle of a wall or cylinder, in degrees.")] = 0.0,
    span: Annotated[float, typer.Option(help="Degrees of a cylinder.")] = 360.0,
    points: Annotated[Path | None, typer.Option(help="A CSV of your own candidates, x_m,y_m,z_m.")] = None,
    spacing: Annotated[
        float | None, typer.Option(help="Between candidates or lines. Default: half a wavelength.")
    ] = None,
    step_deg: Annotated[float, typer.Option(help="Between the circles of an azimuthal raster.")] = 5.0,
    angle: Annotated[
        float | None, typer.Option(help="Degrees from boresight over which the pattern is wanted.")
    ] = None,
    noise_db: Annotated[float, typer.Option(help="Of one sample every 0.1 m, against the peak.")] = -50.0,
    target_db: Annotated[float | None, typer.Option(help="The RMS error at which informed aims.")] = None,
    dry_run: Annotated[bool, typer.Option(help="Predict the pattern's error in simulation.")] = True,
    tracking: Annotated[
        str, typer.Option(help="The log's errors, for the dry run and informed: rtk, tracker or exact.")
    ] = "rtk",
    position_error: Annotated[float | None, typer.Option(help="Metres, in place of the tracking's.")] = None,
    attitude_error: Annotated[float | None, typer.Option(help="Degrees, in place of the tracking's.")] = None,
    wind: Annotated[float | None, typer.Option(help="Metres that the drone strays. Default: the tracking's.")] = None,
    speed: Speed = None,
    acceleration: Acceleration = None,
    heading: Heading = None,
    battery_min: BatteryMinutes = None,
    max_items: Annotated[
        int | None, typer.Option(help="The most commands that the autopilot stores. Default: 500.")
    ] = None,
    autopilot: Annotated[
        str | None, typer.Option(help="px4 or ardupilot. Default: ardupilot for .waypoints, else px4.")
    ] = None,
    height_source: HeightSource = None,
    setpoints: Annotated[
        Path | None, typer.Option(help="Write the 20 ms setpoints of each streamed sortie here as well.")
    ] = None,
) -> None:
    """Plan the shortest flight that still gives the pattern.

    A mission comes with its fence, a parameter file that must be loaded, and a flight card.
    """
    from ..autopilot.options import FlightOptions
    from ..autopilot.sorties import plan_sorties
    from ..formats.missions import WRITERS
    from ..jobs.mission import as_datasets, numbered, options_for, require_site, write_missions
    from ..jobs.plan import route_of
    from ..jobs.plan_summary import plan_facts
    from ..jobs.results import check_output
    from ..jobs.summary import title
    from ..planning.options import FAR_FIELD_METHODS

    is_mission = check_output(out, *WRITERS).suffix.lower() in WRITERS
    if setpoints:
        require_output(setpoints, out)
    flight = given(
        speed_m_s=speed,
        acceleration_m_s2=acceleration,
        heading_deg=heading,
        battery_min=battery_min,
        max_items=max_items,
        autopilot=autopilot,
        height_source=height_source,
    )
    chosen = options_for(out, FlightOptions.checked(flight))
    errors = given(tracking=tracking, position_error_m=position_error, attitude_error_deg=attitude_error)
    loaded = uavlab.load_campaign(campaign)
    if is_mission:
        require_site(loaded)

    with progress_bar() as progress:
        route = uavlab.plan(
            loaded,
            method=method,
            surface=surface,
            height_m=height,
            size_m=size,
            radius_m=radius,
            azimuth_deg=azimuth,
            span_deg=span,
            points=points,
            spacing_m=spacing,
            step_deg=step_deg,
            angle_deg=angle,
            threshold=threshold,
            target_db=target_db,
            noise_db=noise_db,
            progress=progress,
            **errors,
        )
        # Every check comes before any file is written.
        streams = uavlab.sorties(route, loaded, streamed=True, **chosen.model_dump()) if setpoints else []
        if is_mission:
            planned = plan_sorties(route_of(route), loaded, chosen, streamed=False)
            flights, written = as_datasets(route, planned), write_missions(route, planned, out)
        else:
            try:
                flights = streams or uavlab.sorties(route, loaded, **chosen.model_dump())
            except uavlab.UavlabError as error:
                flights = []
                print_warning(f"The route is saved, but it cannot be flown as set: {error}")
            written = [uavlab.save(route.assign_attrs(flight), out)]
        for path, sortie in zip(numbered(setpoints, len(streams)) if setpoints else [], streams, strict=True):
            written.append(uavlab.save(uavlab.trajectory(sortie), path))
        run = None
        if dry_run and method not in FAR_FIELD_METHODS:
            conditions: dict[str, Any] = errors | chosen.model_dump() | {"streamed": bool(streams) and not is_mission}
            try:
                run = uavlab.dry_run(route, loaded, wind_m=wind, noise_db=noise_db, progress=progress, **conditions)
            except uavlab.UavlabError as error:  # the plan is good, and already saved
                print_warning(f"There is no dry run: {error}")
    typer.echo("\n".join([title(route), *plan_facts(route, flights, run), *(f"Saved {path}" for path in written)]))
