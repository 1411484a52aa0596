"""The command that streams a sortie to the autopilot."""

import math
import os
import queue
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from tqdm import tqdm

import uavlab

from ..options.flight import StreamOptions
from .common import CampaignArgument, print_warning
from .options import with_options

if TYPE_CHECKING:
    from ..autopilot.stream import StreamStatus

app = typer.Typer()

_COMMANDS = {"p": "pause", "pause": "pause", "r": "resume", "resume": "resume", "s": "stop", "stop": "stop"}
_ADVICE = {
    "paused": ". Type r to resume, or s to stop",
    "interrupted": ". To go on, the pilot takes the drone in another mode and hands it back, and you type r. s stops",
}


class _Console:
    """The operator at the terminal: it shows the stream's status, and passes on what is typed."""

    def __init__(self, bar: tqdm) -> None:
        self._bar, self._message = bar, ""
        self._typed: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self) -> None:
        # A thread that waits in sys.stdin's own buffer would abort the interpreter at its exit.
        try:
            while typed := os.read(sys.stdin.fileno(), 1024):
                for word in typed.decode(errors="replace").lower().split():
                    self._typed.put(_COMMANDS.get(word, "pause"))  # a slip of the finger is safest as a pause
        except (OSError, ValueError, AttributeError):  # there is no terminal
            pass

    def __call__(self, status: "StreamStatus") -> str | None:
        if status.message != self._message:
            self._message = status.message
            advice = _ADVICE.get(status.phase, "")
            tqdm.write(f"{status.time_s:6.1f} s  {status.message}{advice}", sys.stderr)
        self._bar.total = status.duration_s
        self._bar.update(status.time_s - self._bar.n)
        if not self._typed.empty():
            return self._typed.get()
        is_stuck = status.phase in _ADVICE and not self._reader.is_alive()
        return "stop" if is_stuck else None


@app.command()
@with_options(StreamOptions, without=("max_items",))
def fly(
    campaign: CampaignArgument,
    route: Annotated[
        Path, typer.Argument(metavar="ROUTE", help="From `uavlab plan`: a mission's NAME.route.nc, or a .csv or .nc.")
    ],
    connect: Annotated[
        str | None, typer.Option(help="udpin:HOST:PORT, udpout:HOST:PORT or tcp:HOST:PORT. There is no default.")
    ] = None,
    simulate: Annotated[bool, typer.Option("--simulate", help="Fly a simulated vehicle on loopback.")] = False,
    record: Annotated[Path | None, typer.Option(help="A .csv of the poses, which the scan monitor follows.")] = None,
    **options: Any,
) -> None:
    """Stream a sortie's setpoints to PX4 or ArduCopter. No aircraft has flown this.

    Rehearse with --simulate, and then on the autopilot's own simulator. The pilot arms, takes off, switches to
    Offboard or Guided mode, and lands. Type p, r or s and Enter to pause, resume or stop; Ctrl-C stops too.
    A .nc route brings the speed, heading and other limits that it was planned with.
    """
    from ..autopilot.registry import WHAT_WAS_TRIED
    from ..metadata import about

    print_warning(f"{WHAT_WAS_TRIED} Rehearse on the simulator of your release first")
    layout = "{bar:30} {n:.0f} of {total:.0f} s. Type p to pause, or s to stop"
    with tqdm(total=1.0, bar_format=layout, leave=False, disable=None, miniters=0) as bar:
        flown = uavlab.fly(
            route, campaign, address=connect, simulate=simulate, record=record, operator=_Console(bar), **options
        )
    stream = about(flown)
    label = " (simulated)" if simulate else ""
    typer.echo(f"Sortie {stream.sortie} of {stream.sortie_count}{label}: {stream.message}")
    if record:
        typer.echo(f"Saved {record}")
    if stream.outcome != "finished":
        resume_s = math.floor(10 * stream.resume_s) / 10
        raise uavlab.UavlabError(f"{route}: the sortie is not finished. Resume it with --start-s {resume_s:g}")
