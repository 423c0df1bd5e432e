"""One run's event file, in a folder of its own, since TensorBoard joins all those of a folder."""

from __future__ import annotations

import contextlib
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

# Names the run that a folder belongs to. Creating it is what claims the folder.
_MARK = ".torchgad-run"
_FLUSH_SECONDS = 5


def _candidates(log_dir: Path) -> Iterator[Path]:
    yield log_dir
    for number in itertools.count(2):
        yield log_dir / f"run-{number}"


def _claim(log_dir: Path, run: str) -> Path:
    """The folder that this run already has, or else the first free of log_dir, run-2, run-3, …"""
    for mark in (log_dir / _MARK, *log_dir.glob(f"run-*/{_MARK}")):
        if mark.is_file() and mark.read_bytes() == run.encode():
            return mark.parent
    return next(folder for folder in _candidates(log_dir) if _take(folder, run))


def _take(folder: Path, run: str) -> bool:
    try:
        folder.mkdir(exist_ok=True)
        if any(folder.glob("*tfevents*")):
            return False
        with open(folder / _MARK, "xb") as mark:
            mark.write(run.encode())
    except FileExistsError:
        return False
    return True


class Writer:
    """Steps from `first` on are logged anew: a killed run may have logged past its checkpoint."""

    def __init__(self, log_dir: Path, run: str, first: int) -> None:
        from torch.utils.tensorboard import SummaryWriter

        self.folder = folder = _claim(log_dir, run)
        self.continued = any(folder.glob("*tfevents*"))
        if any(folder.glob(f"*tfevents.{int(time.time()):010d}.*")):
            # TensorBoard reads files by name, and within one second names do not sort by age.
            time.sleep(1.01 - time.time() % 1)
        purge = first if self.continued else None
        self.events: Any = SummaryWriter(str(folder), purge_step=purge, flush_secs=_FLUSH_SECONDS)

    def write(self, work: Callable[..., Any], *arguments: Any) -> None:
        """A full disk, or a figure that cannot be drawn, ends the log and not the work."""
        try:
            if self.events is not None:
                work(*arguments)
        except Exception as error:
            events, self.events = self.events, None
            with contextlib.suppress(Exception):
                events.close()
            message = f"the log in {self.folder} ends here, and the work goes on: {error!r}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def scalars(self, values: Mapping[str, Any], step: int) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        # One event for all the curves costs a tenth as much as one for each.
        finite = [(tag, float(value)) for tag, value in values.items() if math.isfinite(value)]
        summary = Summary(value=[Summary.Value(tag=tag, simple_value=v) for tag, v in finite])
        self.events.file_writer.add_summary(summary, step)

    def figure(self, name: str, figure: Any, step: int) -> None:
        from torchgad.reporting.figures import pixels

        self.events.add_image(f"figures/{name}", pixels(figure), step, dataformats="HWC")

    def close(self) -> None:
        self.write(lambda: self.events.close())
