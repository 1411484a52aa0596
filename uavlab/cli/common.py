"""What the commands share: arguments, progress and messages."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from tqdm import tqdm

import uavlab

from ..reporting import Finding, Progress

if TYPE_CHECKING:
    import xarray as xr

CampaignArgument = Annotated[
    str, typer.Argument(metavar="CAMPAIGN", help="A campaign file, its folder, or a catalog name.")
]
ResultArgument = Annotated[Path, typer.Argument(metavar="RESULT", help="A .nc file from `uavlab transform`.")]
Out = Annotated[Path, typer.Option(help="The output: .nc for the whole result, or .csv.")]
Flights = Annotated[str | None, typer.Option(help="Names, separated by commas. Default: all.")]
Theta = Annotated[float | None, typer.Option(help="Degrees from zenith. Default: the scan's boresight.")]
Phi = Annotated[float, typer.Option(help="Degrees from east towards north.")]
FindingsFile = Annotated[Path | None, typer.Option(help="A .csv for the findings: code,severity,flight,port,text.")]


def print_warning(message: Warning | Finding | str) -> None:
    finding = message.finding if isinstance(message, uavlab.UavlabWarning) else message
    is_note = isinstance(finding, Finding) and finding.severity == "note"
    tqdm.write(f"{'note' if is_note else 'warning'}: {message}", sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    with tqdm(total=1.0, bar_format="{desc:<28}{bar:30} {elapsed}", leave=False, disable=None) as bar:

        def show(stage: str, fraction: float) -> None:
            bar.n = fraction
            bar.set_description_str(stage)

        yield show


def require_output(out: Path, *sources: Path | None, is_pattern: bool = False) -> None:
    from ..jobs.results import PATTERN_SUFFIXES, check_output

    check_output(out, *(PATTERN_SUFFIXES if is_pattern else ()))
    if any(source and out.resolve() == source.resolve() for source in sources):
        raise uavlab.UavlabError(f"{out}: this is the input or another output, so it is not overwritten")


def load_patterns(path: Path) -> "xr.Dataset":
    from ..kinds import require_kind

    result = uavlab.load(path)
    require_kind(result, "patterns", f"{path}: the result of a transform is needed")
    return result
