"""The community's settings for one negotiation, which both ends of every link must share."""

from dataclasses import dataclass
from datetime import UTC
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from peakshift.fields import Fields
from peakshift.grid import TimeGrid
from peakshift.site.cost_terms import CostTerms
from peakshift.site.peak import PeakRule
from peakshift.site.peak_slots import PeakSlots
from peakshift.site.rows import StreetRows
from peakshift.site.supply import Supply
from peakshift.site.tariff import Tariff
from peakshift.vectors import MAX_HOMES

Mode = Literal["coordinator", "consensus", "gossip"]
Method = Literal["admm", "paper"]
MODES: tuple[Mode, ...] = get_args(Mode)
METHODS: tuple[Method, ...] = get_args(Method)

DEFAULT_GAP = 1e-4
DEFAULT_SUPPLY_GAP = 1e-3
LEAST_GAP = 1e-10
"""Below this, rounding in the sum of the plans could outweigh the promise."""
DEFAULT_MAX_ROUNDS = 5000
MOST_ROUNDS = 10**7
LEAST_PRIVATE_HOMES = 3
"""Of two homes, each could take its own plan from the sum."""
MOST_PRIVATE_HOMES = 2000
"""The list of a session's homes must fit into one message."""
_USUAL_HOME_KW = 0.5


@dataclass(frozen=True)
class Rules:
    """The settings that stay the same from one horizon to the next."""

    size: int
    """N: the homes on the community's list, present or not."""
    mode: Mode = "coordinator"
    method: Method = "admm"
    gap: float = DEFAULT_GAP
    max_rounds: int = DEFAULT_MAX_ROUNDS
    rho: float | None = None
    """ADMM's ρ between neighbours. By default the homes derive it from the graph that they find."""
    weight: float | None = None
    """Algorithm 2's weight per neighbour. By default 0.5 over the largest degree that the homes find."""
    revision: int = 0
    """Counts changes to the member list, so that old and new settings never negotiate together."""
    coordinator_rho: float | None = None
    """A fixed ρ for ADMM with a coordinator. By default it follows from N."""
    step_exponent: float | None = None
    """The paper's steps are `t^−step_exponent`. By default 0.51, and 1 in gossip, as printed."""
    theta: float | None = None
    """Algorithm 1's proximal weight θ. By default 0.2, as printed."""
    private: bool = False
    """Homes send the coordinator only masked plans, so that it learns their sum and no more."""

    @property
    def least_homes(self) -> int:
        """With `private`, the fewest homes in a coordinator's sum: log2 of N, rounded up, or three."""
        return max(LEAST_PRIVATE_HOMES, (self.size - 1).bit_length())


RULE_FIELDS = tuple(Rules.__annotations__)


@dataclass(frozen=True, eq=False)
class Terms:
    """All that one negotiation is about: the rules, the horizon and its prices."""

    rules: Rules
    grid: TimeGrid
    tariff: Tariff
    supply: Supply | None = None
    """The street's real contract. Without one, the homes play the paper's game on the tariff alone."""

    @cached_property
    def rows(self) -> StreetRows:
        """Of a negotiation's loads and prices: the billed one, and then the fuses."""
        return StreetRows(self.planned_supply)

    @cached_property
    def planned_supply(self) -> Supply:
        """What a negotiation plans on. No contract is an unlimited supply that buys at the tariff."""
        unlimited = np.full(self.grid.slots, np.inf)
        free = PeakSlots(PeakRule(), self.grid, UTC)
        return self.supply or Supply(
            self.grid.slot_hours, unlimited, unlimited, self.tariff.c, unlimited, free
        )

    @cached_property
    def is_smooth(self) -> bool:
        """The price rises with the load and has no step, so it follows from the load: the paper's game."""
        supply = self.planned_supply
        has_limit = self.rows.has_limit or np.isfinite(supply.export_limit_kw).any()
        has_spread = supply.meter == "shared" and supply.spread(self.tariff).any()
        return bool(self.tariff.a.any() and not (has_limit or has_spread or supply.peak))

    @cached_property
    def cost_terms(self) -> CostTerms:
        """What these terms mean for a home's own costs."""
        tariff, supply = self.tariff, self.supply
        if supply is None:
            typical_price = float(np.abs(tariff.price(np.full(self.grid.slots, self._usual_load_kwh))).mean())
            return CostTerms(price=typical_price or 1.0)
        spread = supply.spread(tariff)
        return CostTerms(
            price=supply.usual_price(tariff),
            spread=spread if supply.meter == "own" and spread.any() else None,
            shortfall_price=supply.shortfall_price(tariff) if self.rows.has_limit else None,
            forgets_past=True,
            rows=self.rows if self.rows.count > 1 else None,
        )

    @property
    def _usual_load_kwh(self) -> float:
        return _USUAL_HOME_KW * self.rules.size * self.grid.slot_hours


def default_gap(*, has_supply: bool) -> float:
    return DEFAULT_SUPPLY_GAP if has_supply else DEFAULT_GAP


def why_not_private(size: int) -> str | None:
    if size < LEAST_PRIVATE_HOMES:
        return (
            f"masks cannot help a street of fewer than {LEAST_PRIVATE_HOMES} homes, whose sum gives them away"
        )
    if size > MOST_PRIVATE_HOMES:
        return f"masks serve a street of at most {MOST_PRIVATE_HOMES:,} homes"
    return None


def too_few_warning(homes: int, rules: Rules) -> str:
    return (
        f"only {homes} of {rules.size} homes can reach the coordinator, and masks cannot hide a plan in a "
        f"sum over fewer than {rules.least_homes}; they plan among themselves until more are there"
    )


def read_rules(fields: Fields, *, has_supply: bool = False) -> Rules:
    if has_supply and fields.raw.get("method") == "paper":
        raise fields.error(
            "method",
            "is 'paper', whose algorithms know no limit, export price or peak charge",
            "use the method admm, or remove `supply`",
        )
    size = fields.integer("size", least=1, most=MAX_HOMES)
    private = fields.flag("private")
    if private and (obstacle := why_not_private(size)):
        raise fields.error("private", f"is on, but {obstacle}", "turn it off")
    return Rules(
        size=size,
        private=private,
        mode=fields.choice("mode", MODES, MODES[0]),
        method=fields.choice("method", METHODS, METHODS[0]),
        gap=fields.number("gap", default_gap(has_supply=has_supply), least=LEAST_GAP, most=1),
        max_rounds=fields.integer("max_rounds", DEFAULT_MAX_ROUNDS, least=1, most=MOST_ROUNDS),
        rho=fields.number("rho", least=1e-3, most=1e6) if "rho" in fields else None,
        weight=fields.number("weight", above=0, most=0.5) if "weight" in fields else None,
        revision=fields.integer("revision", 0, most=2**31),
        coordinator_rho=fields.number("coordinator_rho", least=1e-3, most=1e6)
        if "coordinator_rho" in fields
        else None,
        step_exponent=fields.number("step_exponent", least=0, most=1) if "step_exponent" in fields else None,
        theta=fields.number("theta", least=0, most=1e6) if "theta" in fields else None,
    )
