"""Keeps the cards in a charger's local authorisation list, so that they start a charge while it is offline.

OCPP 1.6, sections 3.5.2 and 5.15. A charger that shows no sign of this optional feature is asked nothing.
"""

import math
import zlib
from collections.abc import Generator, Mapping, Sequence

from peakshift_agent.chargers.orders import ChargerRequest, Payload, is_accepted
from peakshift_agent.chargers.sessions import Cards

_REVIEW_S = 60.0
_RETRY_S = 3600.0
"""Each try may be a write to the charger's flash."""
_SWITCHES = ("LocalAuthListEnabled", "LocalAuthorizeOffline")

_Talk = Generator[tuple[str, Payload], Payload, bool]
"""Yields each call, is sent its answer, and returns whether the charger holds the list."""


class LocalList:
    """For one connection. The list's version is a checksum, so an unchanged one is not written again."""

    def __init__(self, cards: Cards, devices: Sequence[str], configuration: Mapping[str, str]) -> None:
        self._cards, self._devices = cards, devices
        self._configuration = dict(configuration)
        profiles = configuration.get("SupportedFeatureProfiles", "").lower()
        self._is_offered = "localauthlistmanagement" in profiles or _SWITCHES[0] in configuration
        self._has_answered = False
        self._wanted: list[str] | None = None
        self._review_s = -math.inf
        self._retry_s = math.inf
        self._request: ChargerRequest | None = None

    def next_request(self, now_s: float, *, holds_fallback: bool) -> ChargerRequest | None:
        """A charger that holds no safe current gets an empty list, since nothing would limit a charge."""
        if self._request is None and self._is_offered and now_s >= self._review_s:
            self._review_s = now_s + _REVIEW_S
            wanted = self._cards.known(self._devices) if holds_fallback else []
            wanted = wanted[: self._size("LocalAuthListMaxLength")]
            if self._cards.are_needed and (wanted != self._wanted or now_s >= self._retry_s):
                self._wanted, self._retry_s = wanted, math.inf
                self._advance(self._update(wanted), {}, now_s)
        return self._request

    def _advance(self, talk: _Talk, answer: Payload | None, began_s: float) -> None:
        if answer is None:  # each silence holds up the charger's limits for a minute
            self._request, self._retry_s, self._is_offered = None, began_s + _RETRY_S, self._has_answered
            return
        try:
            action, payload = talk.send(answer) if self._request else next(talk)
            self._request = ChargerRequest(action, payload, lambda then: self._advance(talk, then, began_s))
        except StopIteration as end:
            self._request, self._retry_s = None, math.inf if end.value else began_s + _RETRY_S

    def _update(self, cards: list[str]) -> _Talk:
        entries = [{"idTag": card, "idTagInfo": {"status": "Accepted"}} for card in cards]
        size = self._size("SendLocalListMaxLength") or len(entries) or 1
        parts = [entries[first : first + size] for first in range(0, len(entries) or 1, size)]
        # Each part needs a higher version than the one before. 0 stands for an empty list, and -1 for none.
        first_version = zlib.crc32(ascii(cards).encode()) % 2**30 + 1
        held = (yield "GetLocalListVersion", {}).get("listVersion")
        if held == -1:
            return True
        self._has_answered = True
        if held != (first_version + len(parts) - 1 if cards else 0):
            yield "ClearCache", {}  # which also counts offline, and may hold a card that was taken back
            for index, part in enumerate(parts):
                if not is_accepted((yield _send(first_version + index, part, is_whole=index == 0))):
                    if cards and index == 0 and held != 0:  # and so may its old list
                        yield _send(1, [], is_whole=True)
                    return False
        for key in _SWITCHES if cards else ():
            if self._configuration.get(key, "").lower() != "true":
                yield "ChangeConfiguration", {"key": key, "value": "true"}
                self._configuration[key] = "true"
        return True

    def _size(self, key: str) -> int | None:
        text = self._configuration.get(key, "")
        return int(text) or None if text.isdecimal() and len(text) < 10 else None


def _send(version: int, entries: Sequence[object], *, is_whole: bool) -> tuple[str, Payload]:
    kind = "Full" if is_whole else "Differential"
    return "SendLocalList", {"listVersion": version, "updateType": kind, "localAuthorizationList": entries}
