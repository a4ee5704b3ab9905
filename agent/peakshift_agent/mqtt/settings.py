"""The `[mqtt]` table of an agent's file. No error here repeats what might be a password."""

import ssl
from dataclasses import dataclass, field
from pathlib import Path

from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.files import read_bytes
from peakshift.home.config import HomeConfig
from peakshift.home.inputs.readings import read_reading
from peakshift.model.devices import Car
from peakshift_agent.config import AgentConfig
from peakshift_agent.mqtt.topics import Topics
from peakshift_service.configuration.paths import read_path
from peakshift_service.links.addresses import Address, parse_address
from peakshift_service.logins import load_certificate, load_password_file, read_password, read_secret

PLAIN_PORT, TLS_PORT = 1883, 8883

_TLS_FILES = ("authority", "certificate", "key")
_FIELDS = (
    *("broker", "username", "password", "password_file", "tls", *_TLS_FILES, "insecure"),
    *("prefix", "discovery_prefix", "birth_topic", "birth_payload", "readings", "evcc"),
)
_SCHEMES = {"mqtt": False, "mqtts": True}
_MOST_CHARS = 1024


@dataclass(frozen=True, kw_only=True)
class Broker:
    address: Address
    username: str | None
    password: str | None = field(repr=False)
    tls: bool
    password_file: Path | None = None
    authority: Path | None = None
    certificate: Path | None = None
    key: Path | None = None

    def load_password(self) -> str | None:
        """Raises `InputError`."""
        return self.password if self.password_file is None else load_password_file(self.password_file)

    def load_context(self) -> ssl.SSLContext | None:
        """Checks the broker's certificate and its host name. Raises `InputError`."""
        if not self.tls:
            return None
        if self.authority is not None:
            read_bytes(self.authority, 1 << 22)  # OpenSSL would not say which file is missing
        try:
            context = ssl.create_default_context(cafile=self.authority)
        except OSError:
            raise InputError(
                str(self.authority), "holds no certificate", "give the broker's authority in PEM form"
            ) from None
        if self.authority is not None:
            # From Python 3.13 on, the default demands extensions that Mosquitto's own recipe leaves out.
            # The signature, the dates and the host name are still checked.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if self.certificate is not None:
            load_certificate(context, self.certificate, self.key)
        return context


@dataclass(frozen=True, kw_only=True)
class Source:
    """A topic on which a sensor reports one reading."""

    topic: str
    device: str | None
    name: str
    unit: str
    path: tuple[str, ...] = ()
    """The keys that lead to the value in a JSON payload."""
    true_when: tuple[str, ...] = ()
    """In lower case, the words that mean yes. With none, the usual words count."""


@dataclass(frozen=True)
class Loadpoint:
    """A charger that evcc runs, and the car that is planned on it."""

    device: str
    topic: str

    @property
    def sources(self) -> tuple[Source, ...]:
        readings = (("connected", "plugged_in", ""), ("chargePower", "power_kw", "W"))
        return tuple(
            Source(topic=f"{self.topic}/{key}", device=self.device, name=name, unit=unit)
            for key, name, unit in readings
        )


@dataclass(frozen=True, kw_only=True)
class MqttSettings:
    broker: Broker
    topics: Topics
    birth_topic: str
    birth_payload: str
    sources: tuple[Source, ...]
    loadpoints: tuple[Loadpoint, ...]


def read_mqtt(config: AgentConfig) -> MqttSettings | None:
    """None for a file without `[mqtt]`. Opens no file and no socket. Raises `InputError`."""
    if (fields := config.mqtt) is None:
        return None
    fields.allow(*_FIELDS)
    discovery_prefix = _read_prefix(fields, "discovery_prefix", "homeassistant")
    sources = [_read_source(table, config.home_config) for table in fields.tables("readings")]
    loadpoints = _read_loadpoints(fields, config)
    return MqttSettings(
        broker=_read_broker(fields, config.path.parent, config.overrides.insecure),
        topics=Topics(config.id, _read_prefix(fields, "prefix", "peakshift"), discovery_prefix),
        # Home Assistant's birth topic does not follow its discovery prefix.
        birth_topic=_read_topic(fields, "birth_topic", "homeassistant/status"),
        birth_payload=fields.text("birth_payload", "online"),
        sources=(*sources, *(source for loadpoint in loadpoints for source in loadpoint.sources)),
        loadpoints=loadpoints,
    )


def _read_broker(fields: Fields, folder: Path, insecure: bool) -> Broker:
    files = {key: read_path(fields, key, folder) for key in (*_TLS_FILES, "password_file") if key in fields}
    address, tls = _read_address(fields)
    if "key" in files and "certificate" not in files:
        raise fields.error("certificate", "is missing, but there is a key", "add it, or remove the key")
    if not (fields.flag("insecure") or insecure or tls or address.is_loopback):
        raise fields.error(
            "broker",
            f"is {address}, beyond loopback, and there is no TLS",
            "add tls = true, or accept plain text with insecure = true in [mqtt]",
        )
    username = read_secret(fields, "username")
    password = read_password(fields)
    if username is None and (password is not None or "password_file" in files):
        raise fields.error("username", "is missing, but there is a password", "add it")
    return Broker(address=address, username=username, password=password, tls=tls, **files)


def _read_address(fields: Fields) -> tuple[Address, bool]:
    """Where the broker is, and whether it speaks TLS."""
    example = 'the broker\'s host, such as "homeassistant.local" or "192.168.1.20:1883"'
    found = fields.value("broker", None, example)
    scheme, _, place = str(found).strip().rpartition("://")
    if "@" in str(found):
        raise fields.error("broker", "holds a user name", "move it and the password to their own fields")
    if scheme and scheme not in _SCHEMES:
        raise fields.error("broker", "is a URL that is neither mqtt:// nor mqtts://", f"write {example}")
    asking = {key: True for key in _TLS_FILES if key in fields}
    asking |= {f"{scheme}://": _SCHEMES[scheme]} if scheme else {}
    asking |= {f"tls = {str(fields.flag('tls')).lower()}": fields.flag("tls")} if "tls" in fields else {}
    if len(set(asking.values())) > 1:
        raise fields.error("tls", f"is both on and off, by {' and '.join(asking)}", "make them agree")
    tls, place = any(asking.values()), place.removesuffix("/")
    if not place.rpartition("]")[2].count(":") and not place.isdecimal():
        place += f":{TLS_PORT if tls else PLAIN_PORT}"
    try:
        address = parse_address(place if type(found) in (str, int) and not place.startswith(":") else "")
        if not address.port or address.host in ("0.0.0.0", "::"):
            raise ValueError(place)
    except ValueError:
        raise fields.error("broker", "is not an address that can be dialled", f"write {example}") from None
    return address, tls


def _read_topic(fields: Fields, key: str, default: str | None = None) -> str:
    topic = fields.text(key, default)
    if "+" in topic or "#" in topic:
        raise fields.error(key, f"is {shown(topic)}, which has a wildcard", "name one topic, without + or #")
    if not (0 < len(topic) <= _MOST_CHARS and topic.isprintable() and topic == topic.strip()):
        raise fields.error(
            key, f"is {shown(topic)}", f"use 1 to {_MOST_CHARS} printable characters, with no space around"
        )
    return topic


def _read_prefix(fields: Fields, key: str, default: str) -> str:
    prefix = _read_topic(fields, key, default).rstrip("/")
    if not prefix or prefix.startswith("$"):  # those topics are the broker's own
        raise fields.error(key, f"is {shown(fields.raw[key])}", f"write a name such as {default!r}")
    return prefix


def _read_source(fields: Fields, home_config: HomeConfig) -> Source:
    fields.allow("topic", "device", "name", "unit", "field", "true_when")
    topic, unit = _read_topic(fields, "topic"), fields.text("unit", "").strip()
    # A sample reading has the names and the unit checked now, by the code that will take the real ones.
    sample = {key: fields.raw[key] for key in ("device", "name", "unit") if key in fields}
    report = read_reading(sample | {"value": 273 if unit == "K" else 0}, home_config, fields.where)
    is_switch = isinstance(report.value, bool)
    if (misfit := "unit" if is_switch else "true_when") in fields:
        kind = "yes or no" if is_switch else "a number"
        raise fields.error(misfit, f"does not apply, since {report.name} is {kind}", "remove it")
    dotted = fields.raw.get("field")
    return Source(
        topic=topic,
        device=report.device,
        name=report.name,
        unit=unit,
        path=_read_words(fields, "field", dotted.split(".") if isinstance(dotted, str) else None),
        true_when=tuple(word.strip().lower() for word in _read_words(fields, "true_when")),
    )


def _read_loadpoints(fields: Fields, config: AgentConfig) -> tuple[Loadpoint, ...]:
    cars = {each.name: each for each in config.home_config.pattern.devices if isinstance(each, Car)}
    loadpoints: list[Loadpoint] = []
    for table in fields.tables("evcc"):
        table.allow("device", "topic")
        if not cars:
            raise table.error(
                "device", "must be a car, and the home has none", "add one, or remove this table"
            )
        name = table.choice("device", cars, next(iter(cars)) if len(cars) == 1 else None)
        topic = _read_topic(table, "topic", "evcc/loadpoints/1").rstrip("/")
        if cars[name].phases is None:
            raise table.error(
                "device", f"is {shown(name)}, whose current is not known", "give the car its phases"
            )
        if name in [each.device for each in loadpoints] + [each.device for each in config.outlets]:
            raise table.error(
                "device", f"is {shown(name)}, which has a charger already", "keep one of the two"
            )
        if topic in (each.topic for each in loadpoints):
            raise table.error("topic", f"is {shown(topic)} for two cars", "give each its own loadpoint")
        loadpoints.append(Loadpoint(name, topic))
    return tuple(loadpoints)


def _read_words(fields: Fields, key: str, words: list[str] | None = None) -> tuple[str, ...]:
    if key not in fields:
        return ()
    found = words or fields.raw[key]
    items = found if isinstance(found, list) else [found]
    if not items or not all(isinstance(item, str | int) and item != "" for item in items):
        raise fields.error(key, f"is {shown(fields.raw[key])}", "write text in quotes, or a list of such")
    return tuple(map(str, items))
