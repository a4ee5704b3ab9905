"""The end of a fallback or an overload, in the log. Their beginnings are logged as warnings."""

from collections.abc import Callable

from peakshift.allocation.view import LimitView


class LimitLog:
    """Without it, the last word on the limit would be a warning that has long since ended."""

    def __init__(self, say: Callable[[str], object]) -> None:
        self._say = say
        self._is_warned = False

    def note(self, limit: LimitView | None) -> None:
        is_warned = limit is not None and limit.state in ("fallback", "broken")
        if self._is_warned and limit and not is_warned:
            self._say(f"the street's limit is now {limit.state}")
        self._is_warned = is_warned
