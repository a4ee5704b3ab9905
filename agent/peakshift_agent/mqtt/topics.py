"""Names on the broker. A home's id or a device's name is never more than one plain level of a topic."""

import hashlib
import re
import unicodedata
from dataclasses import dataclass

_PLAIN = re.compile(r"[A-Za-z0-9]+(?:[_-][A-Za-z0-9]+)*")


def level(name: str) -> str:
    """A name in the alphabet that Home Assistant allows in a discovery topic.

    A plain name stays as it is. Any other gets a digest after `--`, which no plain name holds, so two names
    never share a level. No level holds `__` or ends in `_`, so `__` can join levels unambiguously.
    """
    return name if _PLAIN.fullmatch(name) else f"{_words(name)}--{_digest(name)[:16]}"


def slug(name: str) -> str:
    """A name as part of an entity id. Home Assistant itself numbers any that come out alike."""
    return _words(name) or _digest(name)[:8]


def _words(name: str) -> str:
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[a-z0-9]+", unaccented.lower()))[:40].rstrip("_")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@dataclass(frozen=True)
class Topics:
    """One home's topics. Where a `device` is None, the whole home is meant."""

    home: str
    prefix: str
    discovery_prefix: str

    @property
    def base(self) -> str:
        return f"{self.prefix}/{level(self.home)}"

    @property
    def node(self) -> str:
        """Names the home's device in Home Assistant."""
        return f"peakshift__{level(self.home)}"

    @property
    def client_id(self) -> str:
        """The 23 letters and digits that every broker must accept, and the same after a restart."""
        return f"peakshift{_digest(self.base)[:14]}"

    def client_id_for(self, purpose: str) -> str:
        """For a further connection."""
        return f"peakshift{_digest(f'{self.base}#{purpose}')[:14]}"

    @property
    def discovery(self) -> str:
        return f"{self.discovery_prefix}/device/{self.node}/config"

    @property
    def availability(self) -> str:
        return f"{self.base}/availability"

    @property
    def fallback(self) -> str:
        return f"{self.base}/fallback"

    @property
    def wish(self) -> str:
        return f"{self.base}/wish"

    @property
    def reading(self) -> str:
        return f"{self.base}/reading"

    @property
    def limit(self) -> str:
        return f"{self.base}/limit"

    @property
    def check(self) -> str:
        """Where `doctor` sends itself a message."""
        return f"{self.base}/check"

    @property
    def commands(self) -> tuple[str, str]:
        """Filters for every `command` topic, whichever devices the home comes to have."""
        return f"{self.base}/set/+", f"{self.base}/devices/+/set/+"

    def state(self, device: str | None) -> str:
        return f"{self._of(device)}/state"

    def attributes(self, device: str | None, key: str) -> str:
        return f"{self._of(device)}/attributes/{key}"

    def command(self, device: str | None, key: str) -> str:
        return f"{self._of(device)}/set/{key}"

    def _of(self, device: str | None) -> str:
        return self.base if device is None else f"{self.base}/devices/{level(device)}"
