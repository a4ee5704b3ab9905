"""What `private` costs: CPU time in a simulated street of 1,000 homes, and memory in real agents."""

import sys
import time
import tracemalloc

from peakshift.negotiation.machine import COORDINATOR
from peakshift.negotiation.masking.keys import Keyring
from peakshift.negotiation.masking.partners import MaskingRing, tag_of
from peakshift.site.terms import Rules
from peakshift.study.scenario import Scenario, parse_scenario
from peakshift_tools.benchmarks.measure import Figure, added_memory
from peakshift_tools.benchmarks.neighbourhoods import car_street
from peakshift_tools.benchmarks.processes import agents_peak_mib
from peakshift_tools.options.run_options import Setup
from peakshift_tools.simulation.neighbourhood import Neighbourhood
from peakshift_tools.simulation.network import VirtualNetwork

HOMES = 1000
_REAL_HOMES = 4


def run() -> list[Figure]:
    scenario = parse_scenario(car_street(HOMES))
    open_set_up_ms, open_round_ms = _times_ms(scenario, private=False)
    set_up_ms, round_ms = _times_ms(scenario, private=True)
    figures = [
        Figure(
            f"masking among {HOMES:,} homes, CPU time per home and round",
            f"{round_ms:.2f} ms, +{round_ms - open_round_ms:.2f} ms",
            f"{open_round_ms:.2f} ms without",
            "≤ +1 ms",
            round_ms - open_round_ms <= 1,
        ),
        Figure("its set-up, per home", f"{set_up_ms:.1f} ms", f"{open_set_up_ms:.1f} ms without"),
    ]
    return [*figures, _memory()] if sys.platform == "linux" else figures


def _times_ms(scenario: Scenario, *, private: bool) -> tuple[float, float]:
    """Per home, the coordinator's share included: until the first total, and for each round after it."""
    street = Neighbourhood(Setup(scenario, Rules(HOMES, private=private), None, 0), VirtualNetwork())
    street.start_all()
    network = street.network
    first, hub = street.agents[scenario.ids[0]], network.machines[COORDINATOR]
    start_s = time.process_time()
    untouched = first.draft
    network.run(600, lambda: first.draft is not untouched)
    set_up_s = time.process_time()
    network.run(600, street.at_rest)
    end_s = time.process_time()
    assert hub.agreement is not None and hub.agreement.converged
    return 1000 * (set_up_s - start_s) / HOMES, 1000 * (end_s - set_up_s) / HOMES / hub.agreement.rounds


def _memory() -> Figure:
    """A thousand agents do not fit on one machine, so what grows with the street is measured apart."""
    scenario = parse_scenario(car_street(_REAL_HOMES))
    open_mib, private_mib = (
        agents_peak_mib(scenario, Rules(_REAL_HOMES, private=private), tls=True) for private in (False, True)
    )
    what = f"an agent's peak memory with masks and TLS, among {HOMES:,} homes"
    return added_memory(what, private_mib + _large_street_mib(), open_mib, "without masks", 10)


def _large_street_mib() -> float:
    """The list of homes, and a secret with each of them, as after many sessions."""
    cards = [Keyring(f"h{index}").new_card() for index in range(HOMES)]
    tracemalloc.start()
    keyring = Keyring("h0")
    keyring.secrets(cards)
    MaskingRing((tag_of(card.home) for card in cards), HOMES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20
