"""Write files so that a failure, a full disk or an interruption leaves the old ones as they were."""

import os
import re
import secrets
import shutil
import signal
import socket
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from ..reporting import UavlabError

_SCRATCH = re.compile(r"\.(?:(?P<host>[0-9a-f]{8})-(?P<pid>\d{1,9})-)?[0-9a-f]{12}\.partial(\.[^.]*)?")
_ABANDONED_S = 86_400.0
"""No write takes a day. Of a scratch file from another machine, only its age tells that the writer has gone."""
_STOPPING: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
"""The signals that end a program, with the handlers under which they do."""


@dataclass
class _Batch:
    """Each target's finished scratch file, and the signals that came meanwhile."""

    scratches: dict[Path, Path] = field(default_factory=dict)
    signals: list[int] = field(default_factory=list)


_batch: ContextVar[_Batch | None] = ContextVar("batch", default=None)


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to. It replaces `path` only if the block ends without an error."""
    if _SCRATCH.fullmatch(path.name):  # an outer block's own
        yield path
        return
    with written_together(), writing_to(path):
        batch, scratch = _batch.get(), _scratch_beside(path)
        assert batch
        try:
            if not batch.signals:
                yield scratch
            if batch.signals:
                raise KeyboardInterrupt
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        except BaseException:
            scratch.unlink(missing_ok=True)
            raise
        batch.scratches[path] = scratch


@contextmanager
def written_together() -> Iterator[None]:
    """Within this block, the files of `atomic_write` take their places all at its end, or not at all."""
    if _batch.get():
        yield
        return
    with _signals_held() as signals:
        token = _batch.set(batch := _Batch(signals=signals))
        try:
            yield
            _put_in_place(batch.scratches)
        finally:
            _batch.reset(token)
            for scratch in batch.scratches.values():
                scratch.unlink(missing_ok=True)


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn the system's errors into one that names `path`."""
    try:
        yield
    except OSError as error:
        raise UavlabError(f"{path}: the file cannot be written ({error.strerror or error})") from error


@contextmanager
def scratch_folder_beside(path: Path) -> Iterator[Path]:
    """A hidden folder for the length of the block, from which files can be renamed to `path`."""
    (folder := _scratch_beside(path.absolute())).mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _scratch_beside(path: Path) -> Path:
    """A new hidden name in the folder of `path`. What killed writers have left in that folder is removed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    host = f"{zlib.crc32(socket.gethostname().encode()):08x}"
    for left in path.parent.glob(".*.partial*"):
        name = _SCRATCH.fullmatch(left.name)
        with suppress(OSError):
            is_dead = name and name["host"] == host and not psutil.pid_exists(int(name["pid"]))
            if is_dead or (name and time.time() - left.stat().st_ctime > _ABANDONED_S):
                shutil.rmtree(left) if left.is_dir() else left.unlink()
    return path.with_name(f".{host}-{os.getpid()}-{secrets.token_hex(6)}.partial{path.suffix}")


def _put_in_place(scratches: dict[Path, Path]) -> None:
    """If one cannot take its place, as when Windows has it open, those before it are put back."""
    former: dict[Path, Path] = {}
    added: list[Path] = []
    try:
        for count, (path, scratch) in enumerate(scratches.items(), 1):
            with writing_to(path):
                if not os.path.lexists(path):
                    added.append(path)
                elif count < len(scratches):
                    former[path] = scratch.with_name(re.sub(r"\w{12}(?=\.partial)", secrets.token_hex(6), scratch.name))
                    try:
                        former[path].hardlink_to(path)
                    except OSError:  # a memory card has no links
                        shutil.copy2(path, former[path])
                scratch.replace(path)
    except UavlabError:
        for done in list(scratches)[: count - 1]:
            done.unlink() if done in added else former[done].replace(done)
        raise
    finally:
        for kept in former.values():
            kept.unlink(missing_ok=True)


@contextmanager
def _signals_held() -> Iterator[list[int]]:
    """Note Ctrl-C and a request to end, and act on them after the block. A second one acts at once.

    Raised inside a library, the interruption may land in a destructor, where Python drops it, or crash HDF5.
    """
    caught: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()
    held = [number for number, handler in _STOPPING.items() if is_main and signal.getsignal(number) == handler]

    def release() -> None:
        for number in held:
            signal.signal(number, _STOPPING[number])

    def note(number: int, _frame: object) -> None:
        caught.append(number)
        release()

    for number in held:
        signal.signal(number, note)
    try:
        yield caught
    finally:
        release()
        if caught:
            signal.raise_signal(caught[0])
