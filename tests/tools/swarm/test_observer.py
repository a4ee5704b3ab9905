import numpy as np
import pytest

from peakshift.model.plans import Plan
from peakshift.negotiation.machine import Agreement
from peakshift.site.terms import Rules
from peakshift.study.scenario import parse_scenario
from peakshift_tools.options.run_options import Setup
from peakshift_tools.swarm.observer import Observer
from peakshift_tools.swarm.reports import MemberReport
from tests.helpers.swarm_harness import street


@pytest.fixture
def observer():
    return Observer(Setup(parse_scenario(street(3, "abc")), Rules(3, "gossip", max_rounds=100), None, 0))


def tell(observer, names, agreement="x", homes=3, state="converged", rounds=9, drafts=()):
    agreed = Agreement(agreement, state == "converged", homes, "gossip", 9, 1e-5, None, np.ones(24))
    for name in names:
        observer.record(MemberReport(name, state, rounds, 1, agreed, Plan(np.ones(24)), drafts=list(drafts)))


@pytest.mark.parametrize("third", [{"agreement": "y"}, {"state": "negotiating"}, {"state": "kept"}])
def test_a_run_is_over_only_under_one_current_agreement(observer, third):
    tell(observer, "ab")
    tell(observer, "c", **third)
    assert observer.agreement is None and not observer.result().converged
    tell(observer, "c")
    assert observer.result().converged


def test_an_agreement_without_a_home_that_is_restarting_does_not_end_the_run(observer):
    tell(observer, "ab", homes=2)
    assert observer.agreement is None
    observer.set_running("c", False)
    assert (observer.result().converged, observer.result().ids) == (True, ["a", "b"])


def test_a_home_stopped_after_the_agreement_stays_in_the_result(observer):
    tell(observer, "abc")
    observer.set_running("c", False)
    assert (observer.result().converged, observer.result().ids) == (True, ["a", "b", "c"])


def test_endless_renegotiation_stops_counting_as_progress(observer):
    for _ in range(100):
        tell(observer, "a", state="negotiating", rounds=100)
        tell(observer, "a", state="negotiating", rounds=0)
    assert observer.progress == 25


def test_a_lagging_home_counts_with_its_latest_draft(observer):
    tell(observer, "ab", drafts=[(1, np.full(24, 2.0)), (2, np.full(24, 1.0))])
    tell(observer, "c", drafts=[(1, np.full(24, 5.0))])
    assert {number: load[0] for number, load in observer.loads_by_round().items()} == {1: 9, 2: 7}
