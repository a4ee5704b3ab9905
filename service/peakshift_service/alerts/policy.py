"""Decides who is told what, and when. A state machine with no clock or socket: the time is passed in.

A condition is *raised* once it has held for `RAISE_S`, pauses not counted, and *over* once it has been absent
for its quiet time. If it comes back after that, it is raised again, but its quiet time becomes twice the
pause. So one that flaps is repeated once, and then stands until it has really ended.

Nothing is queued. Each address has a record of what it was told, and its next letter is the difference
between that and what is raised now. So a dead service costs no memory, and gets no stale news later.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from msgspec import Struct

RAISE_S = 120.0
"""Leaves room in five minutes to notice a silence first, and to send."""
QUIET_S = 180.0
"""Also the time that a restarted member has to find a condition again."""
MOST_QUIET_S = 2 * 3600.0
"""A condition that comes back after a longer pause is a new one."""
RETRY_WAITS_S = (30.0, 60.0, 120.0, 300.0, 900.0, 3600.0, 3 * 3600.0, 6 * 3600.0, 12 * 3600.0)
"""After the last try, an address is left alone until there is other news for it."""


class AlertCondition(Struct, frozen=True):
    key: str
    """Names the condition for as long as it lasts, however its words change."""
    title: str
    advice: str
    person: str = ""
    """The driver whom it is for, or empty for the owner."""


Told = dict[str, dict[str, AlertCondition]]
"""By address id and then by key, what has been told and is not yet told to be over."""


class AlertLetter(Struct, frozen=True):
    """All the news for one address, so that a garage that loses its network sends one message."""

    address: str
    begun: tuple[AlertCondition, ...]
    ended: tuple[AlertCondition, ...]

    @property
    def news(self) -> frozenset[tuple[str, bool]]:
        return frozenset([*((c.key, True) for c in self.begun), *((c.key, False) for c in self.ended)])


@dataclass
class _Episode:
    condition: AlertCondition
    seen_s: float
    quiet_s: float
    held_s: float = 0.0
    is_raised: bool = False
    was_raised: bool = False


@dataclass(frozen=True)
class _Retry:
    news: frozenset[tuple[str, bool]]
    failures: int
    due_s: float


class AlertPolicy:
    """`now_s` is on a clock that never steps. `told` is all that must outlast a restart."""

    def __init__(self, told: Told, now_s: float) -> None:
        self.told = told
        self._episodes = {
            key: _Episode(condition, now_s, QUIET_S, is_raised=True, was_raised=True)
            for conditions in told.values()
            for key, condition in conditions.items()
        }
        self._looked_s = now_s
        self._retries: dict[str, _Retry] = {}

    def observe(self, conditions: Iterable[AlertCondition], now_s: float) -> None:
        """All that hold now."""
        for condition in conditions:
            episode = self._episodes.setdefault(condition.key, _Episode(condition, now_s, QUIET_S))
            if episode.seen_s == self._looked_s:
                episode.held_s += now_s - self._looked_s
            elif episode.was_raised:
                episode.quiet_s = min(max(episode.quiet_s, 2 * (now_s - episode.seen_s)), MOST_QUIET_S)
            episode.condition, episode.seen_s = condition, now_s
            if episode.held_s >= RAISE_S:
                episode.is_raised = episode.was_raised = True
        self._looked_s = now_s
        for key, episode in list(self._episodes.items()):
            absent_s = now_s - episode.seen_s
            if absent_s >= episode.quiet_s:
                episode.is_raised, episode.held_s = False, 0.0
                if absent_s >= MOST_QUIET_S or not episode.was_raised:
                    del self._episodes[key]

    def letters(self, people: Mapping[str, str], now_s: float) -> list[AlertLetter]:
        """Those that are due. `people` has each address's person by its id, and others are forgotten."""
        self.told = {address: told for address, told in self.told.items() if address in people and told}
        raised = {key: each.condition for key, each in self._episodes.items() if each.is_raised}
        retries, self._retries = self._retries, {}
        due = []
        for address, person in people.items():
            told = self.told.get(address, {})
            letter = AlertLetter(
                address,
                tuple(each for key, each in raised.items() if each.person == person and key not in told),
                tuple(each for key, each in told.items() if key not in raised),
            )
            if (retry := retries.get(address)) and retry.news == letter.news:
                self._retries[address] = retry
                if now_s < retry.due_s:
                    continue
            if letter.news:
                due.append(letter)
        return due

    def delivered(self, letter: AlertLetter) -> None:
        told = self.told.setdefault(letter.address, {})
        told |= {each.key: each for each in letter.begun}
        for each in letter.ended:
            del told[each.key]

    def failed(self, letter: AlertLetter, now_s: float) -> None:
        failures = retry.failures if (retry := self._retries.get(letter.address)) else 0
        wait_s = RETRY_WAITS_S[failures] if failures < len(RETRY_WAITS_S) else math.inf
        self._retries[letter.address] = _Retry(letter.news, failures + 1, now_s + wait_s)
