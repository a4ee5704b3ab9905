"""The community's settings over time. The same file and prices give every member the same terms."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, tzinfo
from functools import lru_cache
from pathlib import Path

from peakshift.clock.local import ONE_DAY, local_date, midnight_s, read_zone
from peakshift.clock.trust import EARLIEST_S
from peakshift.errors import shown
from peakshift.fields import Fields, slots_of
from peakshift.grid import MINUTES_PER_DAY, TimeGrid, read_grid
from peakshift.site.contract import Contract, read_contract
from peakshift.site.prices.book import PriceBook
from peakshift.site.prices.sources import PriceSource, read_price_source
from peakshift.site.rates import Rates, read_rates
from peakshift.site.tariff import Tariff
from peakshift.site.terms import Rules, Terms, read_rules
from peakshift.site.wiring import NO_WIRING, Wiring
from peakshift.vectors import Vector

CALENDAR_FIELDS = (
    "start", "slots", "slot_minutes", "timezone", "days", "replan_minutes", "currency", "tariff", "prices",
    "supply",
)  # fmt: skip

ROLLING_SLOT_MINUTES = (5, 10, 15, 20, 30, 60)
"""Slots must fill the hour that a clock change adds or removes."""
_MOST_DAYS = 6
_WEEK_DAYS = 7
_YEAR_DAYS = 366
_METER_DELAY_S = 15.0


@dataclass(frozen=True, eq=False)
class Calendar:
    """The horizon and the tariff at any instant, on one fixed horizon or rolling on from day to day.

    It holds no state, so asking changes nothing, and members with the same settings get the same answers.
    """

    rules: Rules
    zone: tzinfo
    slot_minutes: float
    rates: Rates
    fixed: TimeGrid | None = None
    days: int = 2
    replan_minutes: float = 60.0
    currency: str = ""
    prices: PriceSource | None = None
    contract: Contract | None = None
    export_prices: PriceSource | None = None
    """The market price of an exported kWh, where the contract has one of its own."""

    @property
    def rolling(self) -> bool:
        return self.fixed is None

    @property
    def wiring(self) -> Wiring:
        return self.contract.wiring if self.contract else NO_WIRING

    def grid_at(self, now_s: float) -> TimeGrid:
        """From the last local midnight, for `days` days on the wall clock.

        Keeping the day's past in the horizon means that members' clocks need agree only on the date.
        """
        if self.fixed:
            return self.fixed
        return self._grid_from(local_date(now_s, self.zone), self.days)

    def _grid_from(self, day: date, days: int) -> TimeGrid:
        return _grid_of_days(day, days, self.zone, self.slot_minutes)

    def terms_at(
        self, now_s: float, book: PriceBook | None = None, export_book: PriceBook | None = None
    ) -> Terms:
        grid = self.grid_at(now_s)
        market = self._market_on(grid, self.prices, book)
        tariff = self.rates.on(grid, self.zone, 0.0 if market is None else market)
        if self.contract is None:
            return Terms(self.rules, grid, tariff)
        export_market = self._market_on(grid, self.export_prices, export_book)
        return Terms(self.rules, grid, tariff, self.contract.on(grid, self.zone, tariff, export_market))

    def _market_on(self, grid: TimeGrid, source: PriceSource | None, book: PriceBook | None) -> Vector | None:
        if source is None:
            return None
        market, _ = (book or PriceBook()).on(grid, self.zone, source.estimate)
        return source.charged(market)

    @property
    def _is_seasonal(self) -> bool:
        periods = (*self.rates.periods, *(self.contract.periods if self.contract else ()))
        return any(period.window.months for period in periods)

    def whole_tariff(self) -> Tariff:
        """The tariff without market prices, on the fixed horizon or else on a whole week or year.

        Check settings against this one: a single horizon misses the periods of the other days.
        """
        days = _YEAR_DAYS if self._is_seasonal else _WEEK_DAYS
        grid = self.fixed or self._grid_from(local_date(EARLIEST_S, self.zone), days)
        return self.rates.on(grid, self.zone)

    def sample_grids(self, *, seasons: bool = False) -> list[TimeGrid]:
        """Horizons that between them hold every period, every weekday and, if asked, every month."""
        if self.fixed:
            return [self.fixed]
        first = local_date(EARLIEST_S, self.zone)
        weeks = [first, *(date(first.year, month, 8) for month in range(1, 13) if self._is_seasonal)]
        days = [week + ONE_DAY * count for week in weeks for count in range(0, _WEEK_DAYS, self.days)]
        if seasons:
            friday = first + ONE_DAY * ((4 - first.weekday()) % _WEEK_DAYS)  # a working day, then a free one
            days += [friday + ONE_DAY * _WEEK_DAYS * week for week in range(4, 52, 4)]
        return [self._grid_from(day, self.days) for day in days]

    def estimated(self, grid: TimeGrid, book: PriceBook) -> list[bool]:
        """For each slot, whether its price is still a guess."""
        return book.on(grid, self.zone, self.prices.estimate)[1] if self.prices else [False] * grid.slots

    @property
    def replan_delay_s(self) -> float:
        """Much switches as a slot begins, so a street with a contract waits for its meters to show that."""
        return _METER_DELAY_S if self.contract else 0.0

    def last_replan_s(self, now_s: float) -> float:
        return self._replans_around(now_s)[0]

    def next_replan_s(self, now_s: float) -> float:
        return math.inf if self.fixed else self._replans_around(now_s)[1]

    def _replans_around(self, now_s: float) -> tuple[float, float]:
        """Counted from local midnight, so that all members replan together."""
        delay_s = self.replan_delay_s
        today = local_date(now_s - delay_s, self.zone)
        first_s = midnight_s(today, self.zone) + delay_s
        step_s = self.replan_minutes * 60
        last_s = first_s + (now_s - first_s) // step_s * step_s
        return last_s, min(last_s + step_s, midnight_s(today + ONE_DAY, self.zone) + delay_s)


@lru_cache(maxsize=16, typed=True)
def _grid_of_days(day: date, days: int, zone: tzinfo, slot_minutes: float) -> TimeGrid:
    first_s = midnight_s(day, zone)
    last_s = midnight_s(day + ONE_DAY * days, zone)
    slots = math.ceil((last_s - first_s) / 60 / slot_minutes)
    return TimeGrid(datetime.fromtimestamp(first_s, zone), slot_minutes, slots)


def read_calendar(fields: Fields, folder: Path, slots: int | None = None) -> Calendar:
    """Read `[community]`. `slots` is the default length of a fixed horizon."""
    fixed = read_grid(fields, slots) if "start" in fields else None
    if fixed:
        for key in ("days", "replan_minutes"):
            if key in fields:
                raise fields.error(
                    key, "has no meaning beside start", "remove start to roll on from day to day"
                )
        zone = read_zone(fields, "timezone") if "timezone" in fields else fixed.start.tzinfo or UTC
        slot_minutes = fixed.slot_minutes
        rate_slots = fixed.slots
    else:
        if "slots" in fields:
            raise fields.error("slots", "needs a start", "add start for one fixed horizon, or remove slots")
        zone = read_zone(fields, "timezone")
        slot_minutes = fields.number("slot_minutes")
        if slot_minutes not in ROLLING_SLOT_MINUTES:
            raise fields.error("slot_minutes", f"is {slot_minutes:g}", "use 5, 10, 15, 20, 30 or 60")
        rate_slots = round(MINUTES_PER_DAY / slot_minutes)
    currency = fields.text("currency", "")
    if not re.fullmatch(r"([A-Z]{3})?", currency):
        raise fields.error("currency", f"is {shown(currency)}", 'write its three capitals, such as "EUR"')
    prices = read_price_source(fields.table("prices"), folder, currency) if "prices" in fields else None
    market = prices.charged(prices.estimate) if prices else None
    has_supply = "supply" in fields
    rules = read_rules(fields, has_supply=has_supply)
    by_day = fixed is None
    with slots_of(slot_minutes):
        rates = read_rates(
            fields.table("tariff"), rate_slots, slot_minutes, by_day, market, has_supply=has_supply
        )
    contract = export_prices = None
    if has_supply:
        supply = fields.table("supply")
        with slots_of(slot_minutes):
            contract = read_contract(
                supply, rate_slots, slot_minutes, rules.size, "export_prices", by_day=by_day
            )
        if "export_prices" in supply:
            export_prices = read_price_source(supply.table("export_prices"), folder, currency, export=True)
    if (prices or export_prices) and fixed and fixed.slots * slot_minutes > 7 * MINUTES_PER_DAY:
        raise fields.error(
            "prices", "cannot cover more than a week", "use fewer slots, or list the prices as c"
        )
    return Calendar(
        rules=rules,
        zone=zone,
        slot_minutes=slot_minutes,
        rates=rates,
        fixed=fixed,
        days=fields.integer("days", 2, least=2, most=_MOST_DAYS),
        replan_minutes=fields.number("replan_minutes", 60, least=5, most=MINUTES_PER_DAY),
        currency=currency,
        prices=prices,
        contract=contract,
        export_prices=export_prices,
    )
