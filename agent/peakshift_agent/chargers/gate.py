"""Who may connect as a charger, and why one could not."""

import base64
import hmac
import ssl
from contextlib import suppress
from urllib.parse import unquote, urlsplit

from aiohttp import hdrs, web

from peakshift_agent.chargers.settings import OcppSettings
from peakshift_service.links.addresses import Address, is_loopback
from peakshift_service.links.listener import describe

SUBPROTOCOL = "ocpp1.6"


def refusal(request: web.Request, charge_point: str, settings: OcppSettings) -> tuple[int, str] | None:
    """The HTTP status for a named charger that may not come in, and the end of a sentence about it."""
    host, password = host_of(request), settings.password
    is_exempt = any(
        each.no_password and (each.charge_point, each.address) == (charge_point, host)
        for each in settings.exemptions
    )
    if (password is None or (is_exempt and is_loopback(host))) and _is_from_a_website(request):
        return 403, "dialled from a web page, which needs a password; add one to [ocpp]"
    if password is not None and not is_exempt and not _knows(request, charge_point, password):
        return 401, (
            "sends no password, or a wrong one; give it the one in [ocpp], with its id as the user name. "
            f"If it can send none, {_exempting(host, 'no_password')}"
        )
    offered = ",".join(request.headers.getall(hdrs.SEC_WEBSOCKET_PROTOCOL, ()))
    if offered and SUBPROTOCOL not in map(str.strip, offered.split(",")):
        return 400, "speaks another version of OCPP; set it to OCPP 1.6J"
    if fault := _handshake_fault(request):
        return (
            400,
            f"sends a faulty WebSocket handshake ({fault}); set it to OCPP 1.6J, and update its firmware",
        )
    return None


def host_of(request: web.Request) -> str:
    return (request.remote or "").removeprefix("::ffff:")


def id_in(path: str) -> str:
    """Chargers add their id to whatever address they were given."""
    return path.rstrip("/").rpartition("/")[2]


def early_refusal(host: str, opening: bytes, error: ssl.SSLError | None) -> tuple[str | None, str] | None:
    """For a connection that never made a readable request: its id if that shows, and what is wrong."""
    if error is None:
        if opening.startswith(b"\x16\x03"):
            return (
                None,
                "dials wss://, and this agent has no certificate; make it dial ws://, or add one to [ocpp]",
            )
        words = opening.decode(errors="replace").split()
        problem = "sends a faulty WebSocket handshake (its HTTP cannot be read); update its firmware"
        return (id_in(unquote(words[1].partition("?")[0])), problem) if len(words) > 1 else None
    reason = str(error.reason)
    if reason == "NO_SHARED_CIPHER":
        return None, (
            "offers no TLS cipher that this agent accepts. If it has only the RSA ciphers, give [ocpp] a "
            f"certificate with an RSA key, and {_exempting(host, 'rsa_ciphers')}"
        )
    if reason in ("HTTP_REQUEST", "WRONG_VERSION_NUMBER"):
        return None, "dials ws://, and this agent speaks TLS; make it dial wss://"
    if "CERTIFICATE" in reason or "UNKNOWN_CA" in reason:
        return None, "does not trust this agent's certificate; install its authority in the charger"
    if reason in ("UNSUPPORTED_PROTOCOL", "VERSION_TOO_LOW"):
        return None, "speaks only a TLS version older than 1.2; update its firmware"
    return None, f"cannot connect ({describe(error)}); check that it trusts this agent's certificate"


def _exempting(host: str, field: str) -> str:
    return f'add [[ocpp.exemptions]] with its charge_point, address = "{host}" and {field} = true'


def _handshake_fault(request: web.Request) -> str | None:
    """By RFC 6455, section 4.2.1."""
    headers = request.headers
    if request.method != hdrs.METH_GET:
        return "it is no GET request, so it may be SOAP"
    if headers.get(hdrs.UPGRADE, "").strip().lower() != "websocket":
        return "no Upgrade: websocket"
    if "upgrade" not in headers.get(hdrs.CONNECTION, "").lower():
        return "no Connection: Upgrade"
    if headers.get(hdrs.SEC_WEBSOCKET_VERSION) not in ("13", "8", "7"):
        return "no Sec-WebSocket-Version: 13"
    with suppress(ValueError):
        if len(base64.b64decode(headers.get(hdrs.SEC_WEBSOCKET_KEY, ""))) == 16:
            return None
    return "no Sec-WebSocket-Key of 16 bytes"


def _is_from_a_website(request: web.Request) -> bool:
    """Any page that the owner's browser shows can dial loopback."""
    if hdrs.ORIGIN not in request.headers:
        return False
    try:
        return not Address(urlsplit(request.headers[hdrs.ORIGIN]).hostname or "", 0).is_loopback
    except ValueError:
        return True


def _knows(request: web.Request, charge_point: str, password: str) -> bool:
    scheme, _, encoded = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    try:
        offered = base64.b64decode(encoded)
    except ValueError:
        return False
    # OCPP writes a key in hexadecimal. Some chargers send those digits, and some the bytes that they spell.
    keys = [password.encode()]
    if len(password) >= 32:
        with suppress(ValueError):
            keys.append(bytes.fromhex(password))
    matches = [hmac.compare_digest(offered, f"{charge_point}:".encode() + key) for key in keys]
    return scheme.lower() == "basic" and any(matches)
