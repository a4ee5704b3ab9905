"""The core's stages, what it asks its driver to save, and that asking it changes nothing."""

from peakshift.clock.trust import Moment
from peakshift.home.core.commands import Attach, SaveHousehold, Urgency
from peakshift.home.core.home_core import HomeCore, HomeSettings, Stage
from peakshift.home.core.prices import FetchedQuotes, HeardPrices, SharePrices
from peakshift.home.inputs.wishes import StartWish
from peakshift.negotiation.machine import Peers
from tests.helpers.virtual_days import CAR, WASH, Days, home_config_of, oslo

EVENING_S = oslo("2026-01-12T19:00")


def after(seconds):
    return Moment(EVENING_S + seconds, seconds)


def core_of(*devices, **community):
    home_config = home_config_of({"fixed_kwh": 0.3, "devices": list(devices)}, **community)
    return HomeCore(HomeSettings(home_config, Peers()))


def test_the_stages_from_a_wrong_clock_to_a_plan():
    core = core_of(CAR)
    assert (core.step(Moment(0, -100)), core.stage) == ([], Stage.AWAITING_CLOCK)
    core.step(after(-60))
    attach, *_ = core.step(after(0))
    assert (type(attach), core.stage) == (Attach, Stage.NEGOTIATING)
    core.step(after(601))
    assert (core.stage, core.view().basis) == (Stage.OVERDUE, "not converged")
    attach.negotiator.tick(602)
    core.step(after(602))
    assert (core.stage, core.view().basis) == (Stage.FOLLOWING, "agreed")


def test_an_appliance_is_told_to_start_only_once_that_is_on_disk():
    core = core_of(WASH)
    core.step(after(0))
    core.negotiator.tick(0)
    core.step(after(0))
    (save,) = [each for each in core.wish(StartWish("wash"), after(1)) if isinstance(each, SaveHousehold)]
    core.step(after(2))
    assert (save.urgency, core.view().devices[0].power_kw) == (Urgency.AT_ONCE, 0)
    core.saved(save)
    assert core.view().devices[0].power_kw == 2


def test_asking_changes_nothing_even_when_a_replan_is_due():
    days = Days("2026-01-12T19:00", {"fixed_kwh": 0.3, "devices": [CAR]})
    home = days.homes[0]
    home.wish("charge", energy_kwh=9)
    days.network.now += 60  # the agent has not been woken yet
    before = home.core.encode(), home.core.stage, home.core.offer
    assert home.core.view().replanning and home.core.open_days() and home.core.deadline
    assert (home.core.encode(), home.core.stage, home.core.offer) == before


def test_asking_for_another_days_terms_leaves_the_price_window_alone():
    core = core_of(CAR, prices={"source": "prices.csv", "estimate": 0.1})
    core.step(after(0))
    assert core.market.quote({int(EVENING_S // 900): 5})
    before = core.market.grid, core.market.stored()
    core.market.terms_at(EVENING_S + 30 * 86400)
    assert (core.market.grid, core.market.stored()) == before


def test_a_price_is_one_event_that_is_shared_answered_and_planned_on():
    fetching, hearing = (core_of(CAR, prices={"source": "prices.csv", "estimate": 0.1}) for _ in range(2))
    for core in (fetching, hearing):
        core.step(after(0))
    empty, news = hearing.market.bulletin(), FetchedQuotes({"prices": {int(EVENING_S // 900): 5}})
    assert SharePrices() in fetching.take_prices(news, after(1))
    assert fetching.take_prices(news, after(2)) == []
    assert fetching.take_prices(HeardPrices("peer", empty), after(2)) == [SharePrices("peer")]
    assert SharePrices() in hearing.take_prices(HeardPrices("peer", fetching.market.bulletin()), after(2))
    assert any(isinstance(command, Attach) for command in hearing.step(after(60)))


def test_a_plain_home_that_is_given_a_device_begins_to_steer_it():
    core = core_of()
    core.step(after(0))
    assert core.setpoints == {}
    core.reconfigure(core_of(CAR).settings, after(1))
    core.negotiator.tick(1)
    core.step(after(1))
    assert core.setpoints["car"].power_kw is not None
