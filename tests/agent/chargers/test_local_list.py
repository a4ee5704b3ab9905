"""The cards that a charger holds for the time when its agent is silent."""

from dataclasses import replace

import pytest

from peakshift_agent.chargers.sessions import Cards
from tests.helpers.charger_bench import SAFE_A, Bench
from tests.helpers.garage_drivers import ObligingCharger
from tests.helpers.street_harness import until
from tests.helpers.wallbox import check_schema

CARDS = ["A1", "B2", "C3", "D4", "E5"]
FEATURE = {"LocalAuthListEnabled": "false", "LocalAuthorizeOffline": "false"}


class ListHolder:
    """Gives a wallbox the list of the specification's section 5.15."""

    def __init__(self, box):
        self.box, self.cards, self.version, self.cache = box, {"STRANGER"}, 7, {"STRANGER"}
        self.calls, self._answer, box.answer = [], box.answer, self.answer

    def answer(self, action, call):
        if action not in ("GetLocalListVersion", "SendLocalList", "ClearCache"):
            return self._answer(action, call)
        check_schema(action, call)
        self.calls.append(action)
        return getattr(self, action)(call)

    def GetLocalListVersion(self, call):
        return {"listVersion": self.version if self.cards else 0}

    def ClearCache(self, call):
        self.cache = set()
        return {"status": "Accepted"}

    def SendLocalList(self, call):
        sent, is_whole = (
            {each["idTag"] for each in call["localAuthorizationList"]},
            call["updateType"] == "Full",
        )
        if not is_whole and call["listVersion"] <= self.version:
            return {"status": "VersionMismatch"}
        if len(sent) > int(self.box.configuration.get("SendLocalListMaxLength", 99)):
            return {"status": "Failed"}
        self.cards, self.version = sent if is_whole else self.cards | sent, call["listVersion"]
        return {"status": "Accepted"}

    @property
    def offline_cards(self):
        return (
            self.cards | self.cache
            if all(self.box.configuration[key] == "true" for key in FEATURE)
            else set()
        )


def bench_with_list(cards=CARDS, **configuration):
    bench = Bench(cards=cards, starts_itself=False, **FEATURE | configuration)
    return bench, ListHolder(bench.box)


@pytest.mark.parametrize(
    ("sizes", "count"),
    [({}, 5), ({"SendLocalListMaxLength": "2"}, 5), ({"LocalAuthListMaxLength": "3"}, 3)],
)
def test_a_listed_card_charges_safely_with_no_agent_and_is_written_once(sizes, count):
    bench, holder = bench_with_list(**sizes)
    bench.wait(120)
    assert holder.offline_cards == set(CARDS[:count])
    holder.calls.clear()
    bench.restart_agent()
    bench.wait(7200)
    assert holder.calls == ["GetLocalListVersion"]
    bench.online = False
    bench.box.plug()
    bench.box.start("A1")
    assert bench.wait(600).current_a == SAFE_A


def test_a_card_that_is_taken_back_leaves_the_charger_even_if_the_new_list_fails():
    bench, holder = bench_with_list()
    bench.wait(20)
    holder.cache.add("A1")
    bench.cards = replace(bench.cards, listed=frozenset(CARDS[1:]))
    bench.restart_agent()
    bench.wait(20)
    assert holder.offline_cards == set(CARDS[1:])
    send = holder.SendLocalList
    holder.SendLocalList = lambda call: {"status": "Failed"} if call["localAuthorizationList"] else send(call)
    holder.cache.add("B2")
    bench.cards = Cards(frozenset(CARDS[2:]))
    bench.restart_agent()
    bench.wait(20)
    assert holder.offline_cards == set()
    holder.SendLocalList = send
    bench.wait(3700)
    assert holder.offline_cards == set(CARDS[2:])


def test_a_charger_that_holds_no_safe_current_gets_no_cards():
    bench, holder = bench_with_list()
    bench.box.refuses = lambda profile: True
    bench.wait(600)
    assert holder.cards == holder.offline_cards == set()


@pytest.mark.parametrize("answer", [{}, None, {"listVersion": -1}, {"status": "NotSupported"}])
def test_a_charger_that_refuses_the_list_charges_as_before(answer):
    bench, holder = bench_with_list()
    holder.GetLocalListVersion = holder.SendLocalList = holder.ClearCache = lambda call: answer
    bench.wait(20).box.plug()
    bench.box.start("A1")
    bench.allow(16).wait(1800)
    assert (bench.current_a, bench.problems, bench.feedback.reachable) == (16, "", True)
    assert len(holder.calls) <= (1 if answer is None else 4)
    assert bench.box.configuration["LocalAuthorizeOffline"] == "false"


@pytest.mark.parametrize(("cards", "feature"), [(CARDS, {}), ((), FEATURE)])
def test_nothing_is_asked_without_the_feature_or_without_cards(cards, feature):
    bench = Bench(cards=cards, **feature)
    holder = ListHolder(bench.box)
    bench.charging().wait(300)
    assert holder.calls == []


async def test_drivers_cards_reach_the_charger_as_it_spells_them(bays, monkeypatch):
    def answer(self, action, payload):
        if action == "GetConfiguration":
            return {
                "configurationKey": [
                    {"key": "SupportedFeatureProfiles", "value": "Core, LocalAuthListManagement"}
                ]
            }
        return obliging(self, action, payload)

    def held():
        lists = [each["localAuthorizationList"] for each in bays.requests(2, "SendLocalList")]
        return [each["idTag"] for each in lists[-1]] if lists else None

    obliging = ObligingCharger.answer
    monkeypatch.setattr(ObligingCharger, "answer", answer)
    monkeypatch.setattr("peakshift_agent.chargers.local_list._REVIEW_S", 0.05)
    bays.file["drivers"][0]["cards"] = ["123"]
    await bays.start()
    await bays.status(2, "Available")
    await until(lambda: held() == ["CARD2", "123"])
    await bays.begin(3, "00123")
    await bays.ask("/api/drivers/cards", {"card": "new", "driver": "Ada"})
    await until(lambda: held() == ["CARD2", "00123", "123", "NEW"])
    await bays.ask("/api/drivers/cards", {"card": "new"})
    await until(lambda: held() == ["CARD2", "00123", "123"])
