"""What is known of the vehicle at a connector, from plugging in to unplugging."""

from dataclasses import dataclass

from peakshift.site.wiring import Wiring

_SETTLED_A = 5.0
"""Below this a car may still be starting, on only some of its phases."""
_LIVE_A = 1.0


@dataclass(eq=False)
class Vehicle:
    """An AC charger is told nothing of it, so all of this is seen from what it draws."""

    card: str | None = None
    """What started its first session, and so may start the next."""
    was_refused: bool = False
    """An unknown card was shown for it, so it is no car of the bay's own driver."""
    has_had_session: bool = False
    phases: int | None = None
    """The most that it has been seen to use."""
    took_this_offer: bool = False
    """It has drawn since its last pause."""
    is_full: bool = False
    """It stopped by itself while it was offered power. Its own timer looks the same."""

    def draws(self, currents_a: tuple[float, ...] | None, wiring: Wiring) -> None:
        self.took_this_offer = True
        self.is_full = False
        if currents_a and max(currents_a) >= _SETTLED_A:
            # By the last terminal in use, so that a load is never taken to be on fewer lines than it is.
            terminals = max(number for number, each_a in enumerate(currents_a, 1) if each_a > _LIVE_A)
            self.phases = max(self.phases or 1, wiring.phases_on(terminals))
