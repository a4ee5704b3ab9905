"""The manual's recipe for evcc, with a real broker and a stand-in for evcc's MQTT interface."""

import asyncio
import re
import time
import tomllib

import pytest

from peakshift.errors import InputError
from peakshift.home.core.home_core import HomeCore
from peakshift.home.records.setpoint import Setpoint
from peakshift_agent.config import read_agent_config
from peakshift_agent.daily import HomeDriver
from peakshift_agent.mqtt.settings import read_mqtt
from peakshift_service import wall_clock
from peakshift_tools.doctor.chargers import check_evcc
from tests.helpers.rolling_harness import settled
from tests.helpers.shared import ROOT
from tests.helpers.street_harness import until
from tests.helpers.virtual_days import CAR
from tests.helpers.wishing import give_wish

LOADPOINT = "evcc/loadpoints/1"


class Evcc:
    """As evcc's server/mqtt.go does: it retains each value, and empties a command's topic after taking it."""

    def __init__(self, watcher):
        self.watcher, self.state, self.deaf = watcher, {"minCurrent": "6"}, False
        self.history = []

    async def show(self, **values):
        self.state |= values
        self.history.append(self.setting)
        for key, value in values.items():
            await self.watcher.send(f"{LOADPOINT}/{key}", value, retain=True)

    @property
    def setting(self):
        return self.state.get("mode"), self.state.get("maxCurrent")

    async def run(self):
        taken = 0
        while True:
            await until(lambda seen=taken: len(self.watcher.heard) > seen)
            message = self.watcher.heard[taken]
            taken += 1
            command = re.fullmatch(rf"{LOADPOINT}/(mode|maxCurrent)/set", message.topic.value)
            if command and (value := message.payload.decode()) and not self.deaf:
                assert value in ("off", "now") if command[1] == "mode" else float(value) >= 6
                await self.show(**{command[1]: value})
                await self.watcher.send(message.topic.value, "", retain=True)


@pytest.fixture
async def recipe(wired, broker, monkeypatch):
    monkeypatch.setattr("peakshift_agent.mqtt.evcc.REPEAT_S", 0.05)
    page = (ROOT / "docs" / "chargers.md").read_text("utf-8")
    file = tomllib.loads(re.search(r'title="evcc.toml"\n(.*?)```', page, re.DOTALL)[1])
    street = wired(devices=[{**CAR, "phases": 1}], **file["mqtt"] | {"broker": broker.port})
    street.file["home"]["import_limit_kw"] = 9.2  # which leaves 20 A as the safe current
    evcc = Evcc(await (await broker.start()).watch())
    await evcc.show(mode="pv", minCurrent="6", maxCurrent="16", connected="false", chargePower="0")
    task = asyncio.create_task(evcc.run())
    yield street, evcc
    assert not task.done()
    task.cancel()


async def test_a_loadpoint_follows_the_plan_and_is_left_safe(recipe, monkeypatch):
    street, evcc = recipe
    (agent,) = await street.start_all()
    home = agent.extension(HomeDriver)
    await until(lambda: home.view().devices[0].plugged_in is False and evcc.setting == ("off", "20"))
    await settled(street)
    evcc.history.clear()
    await evcc.show(connected="true", chargePower="7300")
    give_wish(home, {"wish": "opt_out"})
    await until(lambda: evcc.setting == ("now", "32"))
    assert ("now", "20") not in evcc.history  # the last will was changed without being published
    await until(lambda: 7.3 in [each.value for each in home.view().readings])

    await evcc.show(mode="pv")
    await until(lambda: evcc.setting == ("now", "32"))
    monkeypatch.setattr("peakshift_agent.mqtt.evcc.OBEY_S", 0.1)
    evcc.deaf = True
    await evcc.show(maxCurrent="10")
    await until(lambda: "evcc does not follow" in str(agent.warnings()))
    assert not home.feedback["car"].reachable
    evcc.deaf = False
    await until(lambda: "evcc" not in str(agent.warnings()))
    assert home.feedback["car"].reachable

    await street.stop(agent.id)
    await until(lambda: evcc.setting == ("now", "20"))


@pytest.mark.parametrize(("import_limit_kw", "left"), [(9.2, ("now", "20")), (1.0, ("off", "6"))])
async def test_a_paused_car_charges_without_its_agent_only_if_there_is_room(recipe, import_limit_kw, left):
    street, evcc = recipe
    street.file["home"]["import_limit_kw"] = import_limit_kw
    (agent,) = await street.start_all()
    await settled(street, lambda view: view.devices[0].plugged_in is False)
    await until(lambda: evcc.setting == ("off", left[1]))
    evcc.history.clear()
    await street.stop(agent.id)
    await until(lambda: evcc.history[-1:] == [left])


def lease(monkeypatch, told_a):
    """Others may hold the safe current's room for two more seconds, whenever the agent dies."""
    monkeypatch.setattr("peakshift_agent.mqtt.evcc.DELAY_STEP_S", 2)

    def setpoints(_):
        from_s = wall_clock.wall_s() + 1
        return {
            "car": Setpoint(power_kw=0.23 * told_a, current_a=told_a, fallback_a=20, fallback_from_s=from_s)
        }

    monkeypatch.setattr(HomeCore, "setpoints", property(setpoints))
    return ("now", str(told_a)) if told_a else ("off", "20")


@pytest.mark.parametrize("told_a", [0, 10, 32])
async def test_the_will_lowers_at_once_and_raises_only_when_others_have_made_room(
    recipe, monkeypatch, told_a
):
    street, evcc = recipe
    setting = lease(monkeypatch, told_a)
    (agent,) = await street.start_all()
    await until(lambda: evcc.setting == setting)
    stopped_s = time.monotonic()
    await street.stop(agent.id)
    await until(lambda: evcc.setting == ("now", "20"))
    assert told_a > 20 or time.monotonic() - stopped_s >= 1


@pytest.mark.long
@pytest.mark.parametrize("case", ["is back in time", "has an old broker"])
async def test_a_paused_car_stays_paused_if_its_agent(recipe, broker, monkeypatch, case):
    street, evcc = recipe
    setting = lease(monkeypatch, 0)
    if case == "has an old broker":
        street.file["mqtt"]["broker"] = await broker.add_old_listener()
    (agent,) = await street.start_all()
    await until(lambda: evcc.setting == setting)
    evcc.history.clear()
    await street.stop(agent.id)
    if case == "is back in time":
        await street.start_all()
    await asyncio.sleep(4)
    assert set(evcc.history) <= {setting}


async def test_what_evcc_may_still_offer_is_told_to_the_book(recipe, broker):
    street, evcc = recipe
    evcc.deaf = True
    (agent,) = await street.start_all()
    home = agent.extension(HomeDriver)

    def told():
        feedback = home.feedback.get("car")
        return feedback and (feedback.offered_a, feedback.reachable, feedback.has_lease)

    await until(lambda: told() == (16, True, False))  # it has not heard the pause
    await evcc.show(enabled="true", offeredCurrent="13")
    evcc.deaf = False
    await until(lambda: told() == (13, True, False))  # it has, but its charger has not
    await evcc.show(enabled="false")
    await until(lambda: told() == (0, True, False))
    evcc.deaf = True
    await evcc.show(mode="now")
    await until(lambda: told() == (20, True, False))
    await evcc.show(mode="", maxCurrent="")  # as it stops
    broker.kill()
    await until(lambda: told() == (20, False, False))


@pytest.mark.parametrize(
    ("cars", "tables", "words"),
    [
        ([], [{}], "the home has none"),
        ([{}], [{}], "give the car its phases"),
        ([{"phases": 1}], [{"device": "cra"}], "write 'car'"),
        ([{"charge_point": "box"}], [{}], "has a charger already"),
        (
            [{"phases": 1}, {"phases": 1, "name": "van"}],
            [{"device": "car"}, {"device": "van"}],
            "for two cars",
        ),
    ],
)
def test_a_mistake_is_named_with_its_fix(wired, cars, tables, words):
    street = wired(devices=[{**CAR, **car} for car in cars], evcc=tables)
    with pytest.raises(InputError, match=words):
        read_mqtt(read_agent_config(street.write(street.ids[0])))


async def test_a_car_with_a_higher_least_current_can_still_be_switched_off(recipe):
    street, evcc = recipe
    street.file["home"]["import_limit_kw"] = 3.7  # which leaves 8 A as the safe current
    (agent,) = await street.start_all()
    await until(lambda: evcc.setting == ("off", "8"))
    await evcc.show(effectiveMinCurrent="10")
    await until(lambda: evcc.setting == ("off", "10"))
    evcc.history.clear()
    await street.stop(agent.id)
    await until(lambda: evcc.history[-1:] == [("off", "10")])


@pytest.mark.parametrize(("default", "unasked_a"), [("off", 0), ("pv", 6)])
async def test_a_loadpoint_may_start_unasked_until_it_has_stayed_off_for_a_new_car(
    recipe, default, unasked_a
):
    street, evcc = recipe
    street.file["home"]["import_limit_kw"] = 1.0
    await evcc.show(mode="off", connected="true")
    (agent,) = await street.start_all()
    home = agent.extension(HomeDriver)
    await until(lambda: evcc.setting == ("off", "6") and home.feedback["car"].unasked_a == 6)
    await evcc.show(connected="false", mode=default, enabled="true", offeredCurrent="7")
    await until(lambda: evcc.setting == ("off", "6") and home.feedback["car"].offered_a == 7)
    assert home.feedback["car"].unasked_a == unasked_a


async def test_a_default_mode_that_undoes_the_last_will_is_found(recipe, monkeypatch):
    street, evcc = recipe
    monkeypatch.setattr("peakshift_tools.doctor.chargers.RETAINED_S", 0.3)
    street.file["home"]["import_limit_kw"] = 1.0

    async def diagnosis():
        return await check_evcc(read_agent_config(street.write(street.ids[0])), offline=False)

    assert "problem  evcc: evcc puts 'car' into the mode 'pv'" in str(*await diagnosis())
    await evcc.show(mode="off")
    assert [each.level for each in await diagnosis()] == ["warning"]
    await evcc.watcher.send("evcc/vehicles/zoe/mode", "minpv", retain=True)
    assert "the mode 'minpv'" in str(*await diagnosis())
    await evcc.show(connected="true")
    (agent,) = await street.start_all()
    await until(lambda: evcc.setting == ("off", "6"))
    await evcc.show(connected="false", mode="now")
    await until(lambda: "into the mode 'now'" in str(agent.warnings()))
    await street.stop(agent.id)
    del street.file["home"]["import_limit_kw"]
    street.file["community"]["supply"] = {}
    assert await diagnosis() == []
