"""Live progress on standard error: a bar in a terminal, and an occasional line anywhere else."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Self


class Progress:
    """Owns standard error during a long run. A terminal that has gone away never ends the run."""

    def __init__(self, line_every_s: float = 2.0) -> None:
        self._line_every_s = line_every_s
        self._bar = None
        self._stage = self._line = ""
        self._printed_at = 0.0
        if sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
            from rich import progress
            from rich.console import Console

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", style="bold", markup=False),
                progress.BarColumn(bar_width=20),
                progress.TextColumn("{task.fields[detail]}", markup=False),
                progress.TimeElapsedColumn(),
                console=Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task("", detail="")

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            with suppress(OSError):
                self._bar.stop()

    def show(self, stage: str, share: float, detail: str) -> None:
        line = f"{stage}: {detail}"
        now = time.monotonic()
        if self._bar is not None:
            with suppress(OSError):
                self._bar.update(
                    self._task, description=stage, completed=100 * share, detail=detail, refresh=True
                )
        elif stage != self._stage or (line != self._line and now - self._printed_at >= self._line_every_s):
            self._stage = stage
            self._line = line
            self._printed_at = now
            self.say(line)

    def say(self, text: str) -> None:
        with suppress(OSError):  # a closed terminal must not cost the result
            if self._bar is not None:
                self._bar.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)
            else:
                print(text, file=sys.stderr, flush=True)


@contextmanager
def progress_line(title: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share that is done. A log gets a line for each quarter."""
    steps = 100 if sys.stderr.isatty() else 4
    with Progress(line_every_s=0) as progress:
        yield lambda share: progress.show(title, share, f"{int(steps * share) / steps:.0%}")
