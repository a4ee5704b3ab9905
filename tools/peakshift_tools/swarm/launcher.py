"""Starting the children, watching them, and ending them once the homes have stopped by themselves."""

import asyncio
import math
import signal
import tempfile
from collections.abc import Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from peakshift.errors import InputError
from peakshift.negotiation.machine import Timing
from peakshift_tools.options.run_options import Setup
from peakshift_tools.swarm.capacity import check_capacity
from peakshift_tools.swarm.child import Child
from peakshift_tools.swarm.layout import group, lay_out, timing_for
from peakshift_tools.swarm.observer import Observer
from peakshift_tools.swarm.progress import Progress

_POLL_S = 0.1
_STALL_TIMERS = 2.0
"""A run has stalled once the homes' longest timers could have run out this often, with no round made."""
_START_PATIENCE = 4
"""A first start competes with all the others, and takes as long as they do together."""


@dataclass(frozen=True)
class Options:
    homes_per_process: int = 1
    tls: bool = False
    keep: Path | None = None
    watch_port: int | None = None
    """Serve the community's page there, and run until interrupted. 0 picks a free port."""


class Interrupted(BaseException):
    """The launcher received the signal with this number before the run had a result."""

    def __init__(self, number: int) -> None:
        self.number = number


def launch(setup: Setup, options: Options) -> Observer:
    """Run a swarm to its end. No child outlives this call. Raises `InputError` and `Interrupted`."""
    check_capacity(setup, options.homes_per_process)
    timing = timing_for(len(setup.scenario.homes))
    with ExitStack() as stack:
        stack.enter_context(_raising_on_signals())
        arguments = [] if options.watch_port is None else ["--trace"]
        if options.keep is None:
            folder = Path(stack.enter_context(_temporary_folder()))
            arguments += ["--temporary", str(folder)]
        else:
            folder = _empty_folder(options.keep)
        placements = lay_out(setup, folder, timing, stack, tls=options.tls)
        children = [Child(some, arguments) for some in group(placements, options.homes_per_process)]
        swarm = Swarm(Observer(setup), children, timing, stack.enter_context(Progress()))
        asyncio.run(swarm.run(options.watch_port))
    return swarm.observer


class Swarm:
    """One run of the children, from their start to their end.

    It releases them together, passes their reports to the observer, and kills one that falls silent, so that
    it is restarted. It ends them all on an agreement, a stall or a signal. It takes no part in the
    negotiation.
    """

    def __init__(self, observer: Observer, children: list[Child], timing: Timing, progress: Progress) -> None:
        self.observer = observer
        self._children = children
        self._timing = timing
        self._progress = progress
        self._released = False
        self._signal: int | None = None

    async def run(self, watch_port: int | None) -> None:
        for number in _ending_signals():
            asyncio.get_running_loop().add_signal_handler(number, self._interrupt, number)
        async with AsyncExitStack() as stack:
            if watch_port is not None:
                from peakshift_tools.swarm.watch import serve_page

                address = await stack.enter_async_context(
                    serve_page(self.observer, self.set_running, watch_port)
                )
                self._progress.say(f"Watch at {address} and end with Ctrl-C.")
            supervisors: list[asyncio.Task[str]] = []
            stack.push_async_callback(self._stop_children, supervisors)
            for child in self._children:
                supervision = child.supervise(self.observer.record, self._progress.say)
                supervisors.append(asyncio.create_task(supervision))
            if problem := await self._watch(supervisors, until_interrupted=watch_port is not None):
                self._progress.say(f"Giving up: {problem}")
        if self._signal is not None and (watch_port is None or not self._released):
            raise Interrupted(self._signal)

    def set_running(self, home: str, running: bool) -> None:
        self.observer.set_running(home, running)
        for child in self._children:
            if any(placement.id == home for placement in child.placements):
                child.set_running(home, running)

    async def _watch(self, supervisors: list[asyncio.Task[str]], *, until_interrupted: bool) -> str | None:
        """Returns why the launcher gives up, if it does."""
        stall_s = _STALL_TIMERS * (self._timing.dead_s + self._timing.grace_s)
        progress = 0
        idle_s = 0.0
        while self._signal is None and (until_interrupted or self.observer.agreement is None):
            for supervisor in supervisors:
                if supervisor.done():
                    return supervisor.result()
            ready = sum(child.ready or not child.enabled for child in self._children)
            if not self._released and ready == len(self._children):
                # Together, so that early homes do not spend their grace on the others' imports.
                self._released = True
                for child in self._children:
                    child.release()
            self._show(ready)
            # Counted, not read off a clock, so that Ctrl-Z or a laptop's sleep is nobody's silence.
            idle_s = idle_s + _POLL_S if self._released and self.observer.progress == progress else 0.0
            progress = self.observer.progress
            if idle_s > stall_s and not until_interrupted:
                return f"no home has made progress for {idle_s:.0f} s. Run with --keep to read their logs."
            self._kill_silent()
            await asyncio.sleep(_POLL_S)
        return None

    def _kill_silent(self) -> None:
        for child in self._children:
            if child.alive:
                child.silent_s += _POLL_S
            if child.silent_s > self._timing.dead_s * (1 if self._released else _START_PATIENCE):
                self._progress.say(f"{child.name} has been silent for {child.silent_s:.0f} s")
                child.silent_s = 0.0
                child.kill()

    def _show(self, ready: int) -> None:
        if not self._released:
            count = len(self._children)
            self._progress.show("Starting", ready / count, f"{ready:,} of {count:,} processes")
            return
        observer = self.observer
        rules = self.observer.setup.rules
        checks = observer.checks
        agreement = observer.agreement
        detail = f"{'tick' if rules.mode == 'gossip' else 'round'} {observer.rounds:,.0f}"
        share = 0.0
        if checks and checks[-1].gap < math.inf:
            detail += f", gap {checks[-1].gap:.1e}"
            share = math.log(min(max(checks[-1].gap, rules.gap), 1)) / math.log(min(rules.gap, 0.5))
        if agreement is None:
            self._progress.show("Negotiating", share, f"{detail}, {observer.messages:,} messages")
        else:
            stage = "Converged" if agreement.converged else "Not converged"
            self._progress.show(stage, share, f"{detail}, {agreement.homes:,} of {rules.size:,} homes")

    def _interrupt(self, number: int) -> None:
        self._signal = number

    async def _stop_children(self, supervisors: list[asyncio.Task[str]]) -> None:
        for supervisor in supervisors:
            supervisor.cancel()
        await asyncio.wait(supervisors)


def _ending_signals() -> list[signal.Signals]:
    """Under nohup, a hang-up stays ignored."""
    ignored = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM] + ([] if ignored else [signal.SIGHUP])


@contextmanager
def _raising_on_signals() -> Iterator[None]:
    """Until the event loop takes over, so that the temporary folder is removed whenever the run is ended."""

    def interrupt(number: int, _frame: object) -> None:
        raise Interrupted(number)

    earlier = {number: signal.signal(number, interrupt) for number in _ending_signals()}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    try:
        return tempfile.TemporaryDirectory(prefix="peakshift-swarm-", ignore_cleanup_errors=True)
    except OSError as error:
        raise InputError(
            "swarm", f"cannot make a temporary folder ({error.strerror})", "set TMPDIR, or use --keep"
        ) from None


def _empty_folder(folder: Path) -> Path:
    """Stored agreements from an earlier run would hand the homes their answer."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(str(folder), "is not empty", "give --keep a new folder")
    except OSError as error:
        raise InputError(
            str(folder), f"cannot be used as a folder ({error.strerror})", "give --keep a new folder"
        ) from None
    return folder.resolve()
