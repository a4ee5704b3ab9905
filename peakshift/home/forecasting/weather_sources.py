"""The weather services that `[home.weather]` can name: what to ask them, and how to read their replies."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import pairwise
from typing import Literal, get_args
from urllib.parse import quote, urlencode

import msgspec
from msgspec import Struct

from peakshift.clock.trust import EARLIEST_S, LATEST_S
from peakshift.clock.wall import HOUR_S
from peakshift.errors import InputError, shown
from peakshift.fields import Fields
from peakshift.home.forecasting.weather import OUTDOOR_FORECAST, SOLAR_FORECAST, Point, Series, steps_by_cell
from peakshift.home.records.usage import CELL_S

WeatherService = Literal["open-meteo", "forecast.solar"]

_MOST_PLANES = 4
"""Each is one request an hour, and Forecast.Solar allows twelve."""
_COMPASS = ("south", "south-west", "west", "north-west", "north", "north-east", "east", "south-east")
_PLACE_DIGITS = 2
"""A service learns where the home is to about a kilometre, which is as fine as its weather."""
_PERFORMANCE = 0.85
"""The share of their rating that panels deliver, after heat, wiring and the inverter."""
_NIGHT_S = 6 * HOUR_S


@dataclass(frozen=True)
class Plane:
    """Panels that face the same way."""

    peak_kw: float
    tilt: int
    azimuth: int
    """As both services count it: 0 is south, -90 east and 90 west."""


@dataclass(frozen=True)
class WeatherSource:
    """One service, and what it is told about the home. It does no fetching itself."""

    service: WeatherService
    latitude: float
    longitude: float
    planes: tuple[Plane, ...]
    url: str | None = None
    token: str = field(default="", repr=False)

    def requests(self, days: int) -> list[str]:
        """One URL for each plane, or just one if there are no panels."""
        if self.service == "forecast.solar":
            base = (self.url or "https://api.forecast.solar") + (
                f"/{quote(self.token, '')}" if self.token else ""
            )
            place = f"{base}/estimate/{self.latitude:g}/{self.longitude:g}"
            return [f"{place}/{each.tilt}/{each.azimuth}/{each.peak_kw:g}?time=utc" for each in self.planes]
        base = self.url or f"https://{'customer-api' if self.token else 'api'}.open-meteo.com"
        query: dict[str, object] = {
            "latitude": self.latitude,
            "longitude": self.longitude,
            "hourly": "temperature_2m,global_tilted_irradiance" if self.planes else "temperature_2m",
            "timeformat": "unixtime",
            "past_days": 1,  # its days are UTC's
            "forecast_days": days + 2,
            **({"apikey": self.token} if self.token else {}),
        }
        angles = [{"tilt": each.tilt, "azimuth": each.azimuth} for each in self.planes] or [{}]
        return [f"{base}/v1/forecast?{urlencode({**query, **each}, safe=',')}" for each in angles]

    def readings(self, name: str, replies: Sequence[bytes]) -> list[dict[str, object]]:
        """The replies to `requests`, as the readings that an owner could have sent. Raises `InputError`."""
        outdoor: list[Point] = []
        try:
            if self.service == "forecast.solar":
                outputs = [_forecast_solar_kw(reply) for reply in replies]
            else:
                hours = [msgspec.json.decode(reply, type=_OpenMeteoReply).hourly for reply in replies]
                outdoor = list(zip(hours[0].time, hours[0].temperature_2m, strict=True))
                outputs = [_open_meteo_kw(*each) for each in zip(hours, self.planes, strict=False)]
        except (msgspec.MsgspecError, ValueError, OverflowError, RecursionError):
            raise InputError(
                name, f"the reply is not {self.service}'s forecast", "check [home.weather]"
            ) from None
        known = sorted(set.intersection(*map(set, outputs))) if outputs else []
        solar: list[Point] = [(cell * CELL_S, sum(each[cell] for each in outputs)) for cell in known]
        solar += [((cell + 1) * CELL_S, None) for cell, later in pairwise(known) if later > cell + 1]
        found: list[dict[str, object]] = [
            {"name": kind, "unit": unit, "value": [{"time": at_s, "value": value} for at_s, value in points]}
            for kind, unit, points in ((SOLAR_FORECAST, "kW", solar), (OUTDOOR_FORECAST, "°C", outdoor))
            if len(points) > 1
        ]
        if not found:
            raise InputError(name, "the reply holds no forecast", "wait, or check [home.weather]")
        return found

    def complaint(self, body: bytes) -> str:
        """What the service says in a refusal, if anything."""
        try:
            refusal = msgspec.json.decode(body, type=_Refusal)
        except (msgspec.MsgspecError, ValueError, RecursionError):
            return ""
        words = refusal.reason or refusal.message.text
        return shown(words.replace(self.token, "…") if self.token else words, 160) if words else ""


class _Hours(Struct):
    time: list[float]
    temperature_2m: list[float | None]
    global_tilted_irradiance: list[float | None] = []


class _OpenMeteoReply(Struct):
    hourly: _Hours


class _Estimate(Struct):
    watt_hours_period: dict[str, float] | list[None]
    """An empty one is written as a list."""


class _ForecastSolarReply(Struct):
    result: _Estimate


class _Remark(Struct):
    text: str = ""


class _Refusal(Struct):
    reason: str = ""
    message: _Remark = msgspec.field(default_factory=_Remark)


def _open_meteo_kw(hours: _Hours, plane: Plane) -> Series:
    """Irradiance is the mean of the hour before its time, in W/m². It has been known to come out negative."""
    kw_per_w = plane.peak_kw * _PERFORMANCE / 1000
    rows = zip(hours.time, hours.global_tilted_irradiance, strict=True)
    return _by_cell([(at_s - HOUR_S, None if sun is None else max(sun, 0) * kw_per_w) for at_s, sun in rows])


def _forecast_solar_kw(reply: bytes) -> Series:
    """Each energy is that of the period that ends at its time. The rows run from sunrise to sunset."""
    periods = msgspec.json.decode(reply, type=_ForecastSolarReply).result.watt_hours_period
    if not isinstance(periods, dict) or not periods:
        return {}
    moments = {datetime.fromisoformat(time): energy_wh for time, energy_wh in periods.items()}
    if any(moment.tzinfo is None for moment in moments):
        raise ValueError("its times are local")
    ends = sorted({moment.timestamp(): energy_wh for moment, energy_wh in moments.items()}.items())
    days = [(first_s, max(wh, 0) * 3.6 / (last_s - first_s)) for (first_s, _), (last_s, wh) in pairwise(ends)]
    return _by_cell(
        [(ends[0][0] - 2 * _NIGHT_S, 0.0), *days, (ends[-1][0], 0.0), (ends[-1][0] + _NIGHT_S / 2, 0.0)]
    )


def _by_cell(points: list[Point]) -> Series:
    if not all(EARLIEST_S <= at_s <= LATEST_S for at_s, _ in points) or len(points) > 2000:
        raise ValueError("its times are not of these days")
    return steps_by_cell(points)


def read_weather_source(fields: Fields) -> WeatherSource:
    """Read `[home.weather]`."""
    fields.allow("source", "latitude", "longitude", "panels", "url", "token")
    service = fields.choice("source", get_args(WeatherService))
    latitude = round(fields.number("latitude", least=-90, most=90), _PLACE_DIGITS)
    longitude = round(fields.number("longitude", least=-180, most=180), _PLACE_DIGITS)
    planes = tuple(_read_plane(table, latitude) for table in fields.tables("panels"))
    if len(planes) > _MOST_PLANES:
        raise fields.error("panels", f"lists {len(planes)} planes", f"join them into at most {_MOST_PLANES}")
    if service == "forecast.solar" and not planes:
        fix = "add [[home.weather.panels]] with a peak_kw, or use 'open-meteo' for the temperature"
        raise fields.error("panels", "is missing, and forecast.solar gives only solar output", fix)
    url = fields.text("url").strip().rstrip("/") if "url" in fields else None
    if url is not None and not url.lower().startswith(("http://", "https://")):
        raise fields.error("url", "is not an http or https URL", "give the server's address, or remove it")
    return WeatherSource(service, latitude, longitude, planes, url, fields.text("token", "").strip())


def _read_plane(fields: Fields, latitude: float) -> Plane:
    fields.allow("peak_kw", "tilt", "facing")
    peak_kw = fields.number("peak_kw", least=0.01, most=1e6)
    if isinstance(fields.raw.get("facing"), int | float):
        from_south = fields.number("facing", least=0, most=360) - 180
    else:
        from_south = 45 * _COMPASS.index(
            fields.choice("facing", _COMPASS, "south" if latitude >= 0 else "north")
        )
    azimuth = round(from_south - 360 if from_south > 180 else from_south)
    return Plane(peak_kw, round(fields.number("tilt", 30, least=0, most=90)), azimuth)
