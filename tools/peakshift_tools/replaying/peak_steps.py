"""Perfect foresight under a charge in steps, which no linear programme can hold."""

import math
from collections.abc import Callable

from peakshift_tools.replaying.figures import StreetUse, charged_peaks, replayed_peak, score
from peakshift_tools.replaying.recording import Recording

_UNDER_EDGE_KW = 1e-4


def best_steps(recording: Recording, cheapest: Callable[[list[float]], StreetUse]) -> StreetUse:
    """`cheapest` keeps each month's peak under a level, or as little above it as the needs allow.

    Each month begins on its lowest step, and tries those above while the energy could still make up for them.
    """
    peak = replayed_peak(recording)
    rule, months = peak.rule, len(peak.months)

    def top_kw(peak_kw: float) -> float:
        dearer = rule.next_step(peak_kw)
        return dearer.from_kw - _UNDER_EDGE_KW if dearer else math.inf

    def energy_cost(usage: StreetUse) -> float:
        return score(recording, usage).bill - sum(each.charge for each in charged_peaks(usage))

    levels_kw = [top_kw(each.kw) for each in charged_peaks(cheapest([0.0] * months))]
    best = cheapest(levels_kw)
    most_saved = energy_cost(best) - energy_cost(cheapest([math.inf] * months))
    for month, lowest_kw in enumerate(levels_kw.copy()):
        tried_kw = levels_kw.copy()
        while step := rule.next_step(tried_kw[month]):
            if step.charge - rule.charge(lowest_kw) >= most_saved:
                break
            tried_kw[month] = top_kw(step.from_kw)
            if score(recording, usage := cheapest(tried_kw)).bill < score(recording, best).bill:
                best, levels_kw[month] = usage, tried_kw[month]
    return best
