"""The command that plans a flight."""

from pathlib import Path
from typing import Annotated, Any

import typer

import uavlab

from .common import CampaignArgument, print_warning, progress_bar, require_output

app = typer.Typer()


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
    wind: Annotated[float, typer.Option(help="Metres that the drone strays, in the dry run.")] = 0.1,
    position_error: Annotated[float, typer.Option(help="Metres that its log is wrong, in the dry run.")] = 0.002,
    speed: Annotated[float, typer.Option(help="The limit, in m/s.")] = 3.0,
    acceleration: Annotated[float, typer.Option(help="The limit, in m/s^2.")] = 1.0,
    heading: Annotated[float, typer.Option(help="Held throughout, in degrees clockwise from north.")] = 0.0,
    battery_min: Annotated[float, typer.Option(help="The longest sortie, in minutes.")] = 20.0,
    max_items: Annotated[int, typer.Option(help="The most commands that the autopilot stores.")] = 500,
    autopilot: Annotated[
        str | None, typer.Option(help="px4 or ardupilot. Default: px4 for .plan, else ardupilot.")
    ] = None,
    setpoints: Annotated[Path | None, typer.Option(help="Write each sortie's 20 ms setpoints here as well.")] = None,
) -> None:
    """Plan the shortest flight that still gives the pattern."""
    from ..formats.missions import WRITERS
    from ..jobs.mission import numbered, require_site, write_sorties
    from ..jobs.results import check_output
    from ..jobs.summary import plan_facts, title
    from ..planning.options import FAR_FIELD_METHODS
    from ..planning.sorties import FlightOptions

    is_mission = check_output(out, *WRITERS).suffix.lower() in WRITERS
    if setpoints:
        require_output(setpoints, out)
    flying = {"speed_m_s": speed, "acceleration_m_s2": acceleration, "heading_deg": heading}
    limits: dict[str, Any] = flying | {"battery_min": battery_min, "max_items": max_items, "autopilot": autopilot}
    chosen = FlightOptions.checked(limits)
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
        )
        try:
            flights = uavlab.sorties(route, loaded, **limits)
        except uavlab.UavlabError as error:
            if is_mission or setpoints:
                raise
            flights = []
            print_warning(f"The route is saved, but it cannot be flown as set: {error}")
        written = write_sorties(flights, loaded, out, chosen) if is_mission else [uavlab.save(route, out)]
        for path, sortie in zip(numbered(setpoints, len(flights)) if setpoints else [], flights, strict=False):
            written.append(uavlab.save(uavlab.trajectory(sortie), path))
        run = None
        if dry_run and method not in FAR_FIELD_METHODS:
            try:
                run = uavlab.dry_run(
                    route, loaded, wind_m=wind, position_error_m=position_error, noise_db=noise_db, progress=progress
                )
            except uavlab.UavlabError as error:  # the plan is good, and already saved
                print_warning(f"There is no dry run: {error}")
    typer.echo("\n".join([title(route), *plan_facts(route, flights, run), *(f"Saved {path}" for path in written)]))
