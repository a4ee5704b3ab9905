"""Fetching from a public service as a good guest: bounded, named, and never sooner than it asks."""

import time
import urllib.request
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from email.utils import mktime_tz, parsedate_tz

import aiohttp
from yarl import URL

from peakshift.errors import InputError
from peakshift_service.links.addresses import is_loopback

MAX_REPLY_BYTES = 4 << 20
TIMEOUT_S = 20.0

_MOST_REDIRECTS = 4
_REDIRECTS = (301, 302, 303, 307, 308)
_TOO_MANY_REQUESTS = 429
_USUAL_PAUSE_S = 600.0
"""After a 429 that does not say for how long."""
_LONGEST_PAUSE_S = 86400.0


class FetchError(InputError):
    """No usable reply. `status` is None if none came at all. A service may explain itself in `body`."""

    def __init__(
        self, where: str, problem: str, fix: str, status: int | None = None, body: bytes = b""
    ) -> None:
        super().__init__(where, problem, fix)
        self.status = status
        self.body = body


@dataclass(frozen=True)
class Download:
    """A successful reply. Its body is empty after a 204."""

    name: str
    """What messages call it: the subject and the host."""
    body: bytes
    url: str
    """Where it came from, after redirects. It may hold a key, so it is never shown."""
    next_url: str | None = None
    """The next page, if a `Link` header names one."""


class Fetcher:
    """Downloads for one purpose. Keep it between fetches, since it remembers which hosts asked for a pause.

    `subject` names the data in messages, as in "the prices", and `setting` names what to check when it fails.
    Messages name only a URL's host, since the rest may hold a key.
    """

    def __init__(self, subject: str, setting: str) -> None:
        self._subject = subject
        self._setting = setting
        self._paused_until_s: dict[str, float] = {}

    @property
    def pause_s(self) -> float:
        """How much longer a service has asked to be left alone. Until then `get` fails without calling it."""
        return max([0.0, *(until_s - time.monotonic() for until_s in self._paused_until_s.values())])

    async def get(self, url: str, headers: Mapping[str, str] | None = None) -> Download:
        """Raises `FetchError`. `headers` may hold a token, so they follow no redirect to another server."""
        name = f"the URL of {self._subject}"
        try:
            target = URL(url)
            name = f"{self._subject} at {target.host}"
            return await self._get(name, target, headers or {})
        except FetchError:
            raise
        except (aiohttp.ClientError, OSError, ValueError) as error:
            problem = f"cannot be fetched ({_reason(error)})"
            raise FetchError(name, problem, f"check {self._setting}, and the network") from None

    async def _get(self, name: str, first: URL, headers: Mapping[str, str]) -> Download:
        host = first.host or ""
        wait_s = self._paused_until_s.get(host, 0.0) - time.monotonic()
        if wait_s > 0:
            raise FetchError(name, "the server has asked for a pause", _wait_advice(wait_s))
        deadline_s = time.monotonic() + TIMEOUT_S
        target = first
        async with aiohttp.ClientSession(headers={"User-Agent": "peakshift"}) as session:
            for _ in range(_MOST_REDIRECTS + 1):
                async with session.get(
                    target,
                    headers=headers if same_server(first, target) else None,
                    allow_redirects=False,
                    proxy=_proxy_for(target),
                    timeout=aiohttp.ClientTimeout(total=max(deadline_s - time.monotonic(), 0.001)),
                ) as response:
                    if response.status not in _REDIRECTS or "Location" not in response.headers:
                        return await self._download(name, host, response)
                    target = target.join(URL(response.headers["Location"]))
                if target.scheme not in ("https", first.scheme):
                    raise FetchError(
                        name, "the server redirects to a less safe URL", f"check {self._setting}"
                    )
        raise FetchError(name, "the server redirects without end", f"check {self._setting}")

    async def _download(self, name: str, host: str, response: aiohttp.ClientResponse) -> Download:
        status = response.status
        pause_s = _asked_pause_s(response) if status >= 400 else 0.0
        if pause_s:
            self._paused_until_s[host] = time.monotonic() + pause_s
        body = bytearray()
        async for chunk in response.content.iter_chunked(1 << 16):
            body += chunk
            if len(body) > MAX_REPLY_BYTES:
                problem = f"the reply is over {MAX_REPLY_BYTES >> 20} MiB"
                raise FetchError(name, problem, "ask for a few days only", status)
        if status in (200, 203, 204):
            following = response.links.get("next")
            return Download(
                name, bytes(body), str(response.url), str(following["url"]) if following else None
            )
        if pause_s:
            fix = _wait_advice(pause_s)
        elif status >= 500:
            fix = "wait, since the fault is the server's"
        else:
            fix = f"check {self._setting}"
        raise FetchError(name, f"the server answered {status}", fix, status, bytes(body))


def same_server(one: URL, other: URL) -> bool:
    return (one.scheme, one.host, one.port) == (other.scheme, other.host, other.port)


def _wait_advice(wait_s: float) -> str:
    """In words that stay the same while the pause runs down, since a warning is logged when it changes."""
    return "wait, and fetch less often if it happens again" if wait_s < 3600 else "wait some hours"


def _reason(error: Exception) -> str:
    """Never the error's own text, which quotes the URL."""
    if isinstance(error, TimeoutError):
        return f"no answer in {TIMEOUT_S:g} s"
    if isinstance(error, aiohttp.ClientProxyConnectionError | aiohttp.ClientHttpProxyError):
        return "the proxy does not let it through"
    if isinstance(error, aiohttp.ClientSSLError):
        return "its certificate is not trusted"
    if isinstance(error, aiohttp.ClientConnectorError):
        return "no connection"
    return type(error).__name__


def _asked_pause_s(response: aiohttp.ClientResponse) -> float:
    """`Retry-After` holds seconds or a date, and Forecast.Solar's own header an ISO time.

    A date counts from the server's own, since ours may be wrong.
    """
    asked = response.headers.get("Retry-After", "").strip()
    if asked.isascii() and asked.isdigit():
        return min(float(asked), _LONGEST_PAUSE_S)
    until_s = _http_date_s(asked) or _iso_time_s(response.headers.get("X-Ratelimit-Retry-At", ""))
    now_s = _http_date_s(response.headers.get("Date", "")) or time.time()
    if until_s is None or until_s <= now_s:
        return _USUAL_PAUSE_S if response.status == _TOO_MANY_REQUESTS else 0.0
    return min(until_s - now_s, _LONGEST_PAUSE_S)


def _iso_time_s(text: str) -> float | None:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        return None
    return moment.timestamp() if moment.tzinfo else None


def _http_date_s(text: str) -> float | None:
    try:
        parts = parsedate_tz(text)
        return float(mktime_tz(parts)) if parts else None
    except (ValueError, OverflowError):
        return None


def _proxy_for(url: URL) -> str | None:
    """As `https_proxy`, `http_proxy` and `no_proxy` say. This machine itself is always reached directly.

    aiohttp's own `trust_env` would also send the passwords in `~/.netrc`.
    """
    proxy = urllib.request.getproxies().get(url.scheme)
    if not proxy or is_loopback(url.host or "") or urllib.request.proxy_bypass(f"{url.host}:{url.port}"):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"
