"""Commands that take a result to a telescope's pipeline."""

from pathlib import Path
from typing import Annotated

import typer

import uavlab

from .common import Out, Phi, ResultArgument, Theta, load_patterns, require_output

app = typer.Typer()

Calibrated = Annotated[bool, typer.Option(help="Divide out each port's gain and phase at boresight.")]


@app.command()
def calibrate(result: ResultArgument, out: Out, theta: Theta = None, phi: Phi = 0.0) -> None:
    """Save the coefficients that equalise the ports in one direction, and for several frequencies the delays."""
    require_output(out, result)
    factors = uavlab.calibration(load_patterns(result), theta, phi)
    saved = uavlab.save(factors, out)
    if "delay_ns" in factors.coords:
        figures = factors.coords.to_dataset().reset_coords()[["gain_db", "delay_ns", "delay_sigma_ns"]]
        table = figures.mean("frequency_hz").to_dataframe().reset_index()
        typer.echo(table.to_string(index=False, float_format="{:.2f}".format, na_rep="-"))
        typer.echo(
            "Gains are means over the band. Delays are against port {delay_against}, and the tones cannot tell them "
            "from others that differ by {delay_ambiguity_ns:.3g} ns".format(**factors.attrs)
        )
    typer.echo(f"Saved {saved}")


@app.command()
def jones(
    result: ResultArgument,
    out: Out,
    directions: Annotated[Path | None, typer.Option(help="A CSV of theta_deg,phi_deg. Default: the result's.")] = None,
    calibrated: Calibrated = False,
    phase_centre: Annotated[str, typer.Option(help="Refer the phase to the origin, or to each antenna.")] = "origin",
) -> None:
    """Save each antenna's Jones matrices, with their intrinsic cross-polar ratio."""
    from ..formats.directions import read_directions

    require_output(out, result, directions)
    loaded = uavlab.apply_calibration(load_patterns(result)) if calibrated else load_patterns(result)
    angles = read_directions(directions).T if directions else ()
    typer.echo(f"Saved {uavlab.save(uavlab.jones(loaded, *angles, phase_centre=phase_centre), out)}")


@app.command()
def export(
    result: ResultArgument,
    out: Annotated[
        Path,
        typer.Option(
            help="Ends in .beamfits (UVBeam), .calh5 or .calfits (UVCal), .sph (TICRA) or .tm (a folder for OSKAR). "
            "It may hold {antenna} or {port}."
        ),
    ],
    calibrated: Calibrated = False,
    step_deg: Annotated[float | None, typer.Option(help="A UVBeam's grid. Default: from the antenna's size.")] = None,
    phase_centre: Annotated[str, typer.Option(help="Refer the phase to each antenna, or to the origin.")] = "antenna",
    conjugate: Annotated[bool, typer.Option(help="Conjugate a UVBeam, as pyuvsim needs and matvis does not.")] = False,
) -> None:
    """Write each antenna's beam, its spherical waves, or the gains, at all frequencies."""
    loaded = uavlab.apply_calibration(load_patterns(result)) if calibrated else load_patterns(result)
    first, *others = uavlab.export(loaded, out, step_deg=step_deg, phase_centre=phase_centre, conjugate=conjugate)
    typer.echo(f"Saved {first}" + f" and {len(others):,} more" * bool(others))
