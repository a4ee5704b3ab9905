"""The machine's clocks, and what its time service says about them."""

import ctypes
import os
import sys
import time
from functools import cache
from pathlib import Path

from peakshift.clock.trust import EARLIEST_S, Moment

_RUN = Path("/run")
_BATTERY_CLOCK = Path("/sys/class/rtc/rtc0/since_epoch")
_TIME_ERROR = 5
_TIMEX_BYTES = 512


def wall_s() -> float:
    return time.time()


def look() -> Moment:
    try:
        synchronised = _synchronised() if sys.platform == "linux" else None
    except OSError:
        synchronised = None
    return Moment(wall_s(), time.monotonic(), synchronised)


def _synchronised() -> bool | None:
    """A Raspberry Pi boots at the time when it last ran. That looks right, so only the service can tell."""
    if _is_in_run("systemd/timesync/synchronized"):
        return True
    timesyncd = _is_in_run("systemd/timesync")
    # With no time service the kernel says "unsynchronised" for ever, which tells nothing.
    if not (timesyncd or _is_in_run("chrony")):
        return None
    state = _kernel_state()
    if 0 <= state < _TIME_ERROR:
        return True
    return None if _has_battery_clock() or (state < 0 and not timesyncd) else False


def _is_in_run(name: str) -> bool:
    """Asked at each look at the clock, for which a `Path` is slow."""
    return os.access(f"{_RUN}/{name}", os.F_OK)


def _kernel_state() -> int:
    """With its modes at zero, adjtimex(2) only reads. Negative where a sandbox forbids the call."""
    return int(ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES)))


@cache
def _has_battery_clock() -> bool:
    """A Raspberry Pi 5 has the clock but often no battery, and then it starts from 1970."""
    try:
        return int(_BATTERY_CLOCK.read_bytes()) > EARLIEST_S
    except (OSError, ValueError):
        return False
