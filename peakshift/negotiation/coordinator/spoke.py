"""A home's side of a session with the coordinator."""

from msgspec.structs import replace

from peakshift.negotiation.methods.base import TotalMethod
from peakshift.negotiation.planning.planner import Planner
from peakshift.negotiation.wire.bounds import Bounds
from peakshift.negotiation.wire.codec import pack_vector
from peakshift.negotiation.wire.messages import (
    Answer,
    End,
    Finding,
    Message,
    PlanReport,
    PriceUpdate,
    unexpected,
)
from peakshift.site.terms import Mode, Terms


class Spoke:
    """Each report carries the new plan and, if asked, the gap of the one before, so checks add no message."""

    def __init__(
        self, terms: Terms, planner: Planner, method: TotalMethod, session: int, mode: Mode = "coordinator"
    ) -> None:
        self._bounds = Bounds(terms)
        self._planner = planner
        self._method = method
        self._session = session
        self._mode = mode
        self._homes = 1

    def begin(self) -> Answer:
        """A home with nothing to move gives its totals at once, and is then spared the rounds."""
        planner = self._planner
        report = self._report(None, pack_vector(planner.surcharge))
        if planner.is_fixed:
            return replace(report, totals=pack_vector(planner.totals_kwh(planner.frozen)))
        return report

    def receive(self, message: Message) -> Answer | None:
        """Raises `PeerError`."""
        if isinstance(message, PriceUpdate):
            return self._answer(message)
        if not isinstance(message, End):
            raise unexpected(message)
        self._planner.conclude(f"{self._session:x}", message, self._homes, self._mode)
        return None

    def _answer(self, update: PriceUpdate) -> PlanReport:
        planner, bounds = self._planner, self._bounds
        load_kwh = bounds.load(update.load)
        price, weight = bounds.price(update.price), bounds.weight(update.weight)
        self._homes = update.homes
        if update.decision is not None:
            planner.follow(update.decision)
        finding = None
        if update.check is not None:
            finding = planner.assess(load_kwh, update.check, update.homes, planner.rounds)
        if update.relax:
            planner.relax()
        if update.step:
            self._method.step(load_kwh, price, weight)
            planner.rounds += 1
        return self._report(finding)

    def _report(self, finding: Finding | None, surcharge: bytes = b"") -> PlanReport:
        planner = self._planner
        plan = pack_vector(planner.freeze())
        totals = b"" if finding is None else pack_vector(planner.totals_kwh())
        return PlanReport(self._session, plan, surcharge, finding, totals, planner.may_move, planner.rounds)
