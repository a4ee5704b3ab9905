"""A result file from running agents, converged only if they all hold one agreement."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import msgspec
import numpy as np

from peakshift.errors import InputError, PeerError, shown
from peakshift.model import game
from peakshift.study import result
from peakshift_agent.documents import PlanDocument
from peakshift_service.links.tls import member_label
from peakshift_tools.deployment.owner_api import OwnerApi

_AT_ONCE = 32
_PAUSE_S = 1.0


@dataclass(frozen=True)
class Collection:
    """The homes' answers at one moment.

    Its result file says converged only if all who answered hold one agreement, among exactly themselves,
    under the expected revision.
    """

    answers: list[PlanDocument]
    silent: dict[str, str]
    """By id, why a home gave no plan."""
    revision: int
    """The least that the homes must be running."""

    @property
    def why_not_converged(self) -> str | None:
        """Why these plans cannot be called converged."""
        if disagreement := self.disagreement:
            return disagreement
        (homes,) = {answer.agreement.homes for answer in self.answers if answer.agreement}
        if homes != len(self.answers):
            return f"the agreement is among {homes} homes, but {len(self.answers)} answered"
        return None

    @property
    def disagreement(self) -> str | None:
        """What keeps the homes that answered from holding one agreement."""
        if not self.answers:
            return "no home answered"
        for answer in self.answers:
            if answer.revision < self.revision:
                return f"{member_label(answer.id)} still runs revision {answer.revision}, not {self.revision}"
        for answer in self.answers:
            if answer.state != "converged" or not (answer.agreement and answer.agreement.converged):
                return f"the state of {member_label(answer.id)} is {shown(answer.state)}"
        agreements = {(each.agreement.id, each.agreement.homes) for each in self.answers if each.agreement}
        if len(agreements) > 1:
            return f"the homes hold {len(agreements)} different agreements"
        return None

    def to_json(self) -> bytes:
        first = self.answers[0]
        objection = self.why_not_converged
        agreement = None if objection else first.agreement
        plans = [answer.plan_kwh for answer in self.answers]
        summary = {}
        if agreement and len(set(map(len, plans))) == 1:
            load_kwh = game.total_load(np.array(plans), first.size)
            summary = {
                "peak_kw_after": float(load_kwh.max()) * 60 / first.slot_minutes,
                "par_after": game.peak_to_average(load_kwh),
            }
            bills = [answer.bill for answer in self.answers if answer.bill is not None]
            if len(bills) == len(self.answers):
                summary["cost_after"] = sum(bills) * first.size / len(bills)
        rounds = [answer.agreement.rounds for answer in self.answers if answer.agreement]
        document = {
            "format": result.FORMAT,
            "converged": objection is None,
            "mode": (agreement or first).mode,
            "method": first.method,
            "rounds": float(np.mean(rounds or [0])),
            "messages": sum(answer.messages for answer in self.answers),
            "gap": agreement and agreement.gap,
            "choice_gap": agreement and agreement.choice_gap,
            "money": first.money,
            "start": first.start,
            "slot_minutes": first.slot_minutes,
            "summary": summary,
            "warnings": [*self.warnings, *([objection] if objection else [])],
            "homes": [
                {"id": answer.id, "plan_kwh": answer.plan_kwh, "bill": answer.bill, "devices": answer.devices}
                for answer in self.answers
            ],
        }
        return msgspec.json.encode(document) + b"\n"

    @property
    def warnings(self) -> list[str]:
        left_out = [f"{member_label(name)} is left out: {reason}" for name, reason in self.silent.items()]
        short = [
            f"{member_label(answer.id)}: device {shown(device.name)} is {device.shortfall_kwh:.3g} kWh short"
            for answer in self.answers
            for device in answer.devices
            if device.shortfall_kwh > 0
        ]
        return left_out + short


def collect(apis: list[OwnerApi], revision: int, wait_s: float) -> Collection:
    """Ask again until every home that can be asked answers with one agreement, or the time is up."""
    deadline = time.monotonic() + wait_s
    unaddressed = {api.id for api in apis if api.address is None}  # no wait makes these answer
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        while True:
            found = dict(zip((api.id for api in apis), pool.map(_ask, apis), strict=True))
            collection = Collection(
                [answer for answer in found.values() if isinstance(answer, PlanDocument)],
                {name: reason for name, reason in found.items() if isinstance(reason, str)},
                revision,
            )
            # An agreement among more homes than answered may yet shrink, unless some cannot be asked.
            objection = collection.disagreement if unaddressed else collection.why_not_converged
            settled = not objection and collection.silent.keys() <= unaddressed
            if settled or len(unaddressed) == len(apis) or time.monotonic() >= deadline:
                return collection
            time.sleep(_PAUSE_S)


def _ask(api: OwnerApi) -> PlanDocument | str:
    try:
        fields = api.get("/plan")
        fields.number("slot_minutes", above=0)
        return msgspec.convert(fields.raw, PlanDocument)
    except PeerError as error:
        return str(error)
    except (InputError, msgspec.ValidationError) as error:
        return f"its answer is not a plan ({shown(str(error), 120)})"
