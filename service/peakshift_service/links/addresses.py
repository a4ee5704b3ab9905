"""Where a service listens, and where it finds another."""

import ipaddress
import re
from dataclasses import dataclass

from peakshift.errors import shown
from peakshift.fields import Fields

LOOPBACK = "127.0.0.1"

_HOST_AND_PORT = re.compile(r"(?:(?:\[(?P<six>[^\]]+)\]|(?P<host>[^:\[\]]*)):)?(?P<port>[0-9]{1,5})")
_HOST_NAME = re.compile(r"([\w-]{1,63}\.)*[\w-]{1,63}\.?", re.ASCII)


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def parse_address(text: str) -> Address:
    """`host:port`, `[::1]:port`, or a port alone for loopback. Raises `ValueError`."""
    found = _HOST_AND_PORT.fullmatch(text.strip())
    if found is None or int(found["port"]) > 65535:
        raise ValueError(text)
    if found["six"]:
        return Address(str(ipaddress.IPv6Address(found["six"])), int(found["port"]))
    host = (found["host"] or LOOPBACK).lower()
    if re.fullmatch(r"[0-9.]+", host):
        ipaddress.IPv4Address(host)
    elif len(host) > 253 or not _HOST_NAME.fullmatch(host):
        raise ValueError(text)
    return Address(host, int(found["port"]))


def read_address(fields: Fields, key: str, *, listening: bool = False) -> Address:
    """Only a listener may have port 0, which takes any free port."""
    example = 'host and port, such as "192.168.1.20:7470" or "[::1]:7470"'
    found = fields.value(key, None, example)
    try:
        address = parse_address(str(found) if isinstance(found, str | int) else "")
    except ValueError:
        raise fields.error(key, f"is {shown(found)}, not an address", f"write {example}") from None
    if not listening and (not address.port or address.host in ("0.0.0.0", "::")):
        raise fields.error(key, f"is {shown(found)}, which cannot be dialled", f"write the peer's {example}")
    return address
