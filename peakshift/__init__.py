"""The game, home models, methods, messages and file formats. No sockets, clocks or threads.

The names below are public. They load on first use, so that an agent imports only what it needs.
"""

from typing import TYPE_CHECKING

from peakshift.lazy import lazy_names

if TYPE_CHECKING:
    from peakshift.errors import InputError
    from peakshift.negotiation.methods.own import Player
    from peakshift.study.central import solve
    from peakshift.study.result import Result, load_result
    from peakshift.study.scenario import Scenario, load_scenario, parse_scenario
    from peakshift.study.scoring import best_response, nash_gap, project

__all__ = [
    "InputError",
    "Player",
    "Result",
    "Scenario",
    "best_response",
    "load_result",
    "load_scenario",
    "nash_gap",
    "parse_scenario",
    "project",
    "solve",
]

__getattr__ = lazy_names(
    __name__,
    InputError="errors",
    Player="negotiation.methods.own",
    Result="study.result",
    Scenario="study.scenario",
    best_response="study.scoring",
    load_result="study.result",
    load_scenario="study.scenario",
    nash_gap="study.scoring",
    parse_scenario="study.scenario",
    project="study.scoring",
    solve="study.central",
)
