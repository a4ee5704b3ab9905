"""A member's standing warnings, and who is told when its status changes."""

from collections.abc import Callable

from peakshift_service.logs import MemberLog
from peakshift_service.supervision import Supervisor


class NoticeBoard:
    """Keeps one warning for each key. A burst of changes calls each subscriber once, from the event loop."""

    def __init__(self, log: MemberLog, supervisor: Supervisor) -> None:
        self.log = log
        self._supervisor = supervisor
        self._standing: dict[str, str] = {}
        self._subscribers: list[Callable[[], None]] = []
        self._notifying = False

    def subscribe(self, callback: Callable[[], None]) -> Callable[[], None]:
        """Have `callback` called soon after the status changes, rounds aside. Returns how to unsubscribe."""
        self._subscribers.append(callback)
        return lambda: self._subscribers.remove(callback) if callback in self._subscribers else None

    def changed(self) -> None:
        if self._subscribers and not self._notifying:
            self._notifying = True
            self._supervisor.call_soon(self._notify)

    def warn(self, key: str, text: str | None) -> None:
        """Set or clear one standing warning in the status. It is logged when it appears."""
        if self._standing.get(key) == text:
            return
        if text is None:
            del self._standing[key]
        else:
            self._standing[key] = text
            self.log.warning("%s", text)
        self.changed()

    def _notify(self) -> None:
        self._notifying = False
        for callback in list(self._subscribers):
            self._supervisor.call(callback)
