"""A `Station` and a simulated charger, in virtual time."""

from dataclasses import replace

from peakshift.clock.trust import Moment
from peakshift_agent.chargers.frames import read_call
from peakshift_agent.chargers.orders import ChargeLimit, ChargeOrder
from peakshift_agent.chargers.sessions import Cards
from peakshift_agent.chargers.station import Station
from peakshift_agent.outlets import Outlet
from tests.helpers.virtual_days import oslo
from tests.helpers.wallbox import Wallbox

EVENING_S = oslo("2026-01-12T19:10")
SAFE_A = 8


class Bench:
    """A station wired to a wallbox. Each step of ten seconds ends with a meter value."""

    def __init__(self, ahead_s=0, phases=1, cards=(), safe_a=SAFE_A, lease_s=None, **hardware):
        self.lease_s, self.answer_s = lease_s, 0
        self.now_s, self.ahead_s, self.cards = 0.0, ahead_s, Cards(frozenset(cards))
        self.outlet = Outlet("car", "box", 1, phases, knows_capacity=True)
        self.box = Wallbox(lambda: EVENING_S + self.now_s + self.ahead_s, phases=phases, **hardware)
        self.order = ChargeOrder(self.allowance(0), self.allowance(safe_a))
        self.box.boot()
        self.restart_agent()

    def allowance(self, current_a):
        return ChargeLimit.at(self.outlet, current_a)

    def restart_agent(self):
        self.station, self.readings = Station([self.outlet], self.cards), {}
        self.connect()

    def connect(self):
        self.online, self._asked = True, None
        self.station.connected(self.moment)

    @property
    def moment(self):
        return Moment(EVENING_S + self.now_s, self.now_s)

    @property
    def current_a(self):
        return round(self.box.current_a)

    @property
    def problems(self):
        return " ".join(self.station.problems(1, self.now_s))

    @property
    def state(self):
        return self.station.steerings[1].state.name

    @property
    def feedback(self):
        return self.station.feedback(1, self.moment)

    def asked(self, action):
        return [call for each, call in self.box.requests if each == action]

    def allow(self, current_a):
        self.order = replace(self.order, power=None if current_a is None else self.allowance(current_a))
        return self.talk()

    @property
    def _leased_order(self):
        """With `lease_s`, each order is a lease that moves on every 15 s, as a street's allowances do."""
        if self.lease_s is None:
            return self.order
        self.lease_until_s = EVENING_S + self.now_s // 15 * 15 + self.lease_s
        return replace(self.order, lease_until_s=self.lease_until_s, fallback_from_s=self.lease_until_s + 180)

    def talk(self):
        for _ in range(1000):
            if not self.online:
                return self
            if self.box.outbox:
                action, call = self.box.outbox.pop(0)
                self.box.hear_answer(action, self.station.answer(*read_call(action, call), self.moment))
            elif self._asked and self.now_s >= self._asked[0]:
                (_, request), self._asked = self._asked, None
                request.answered(self.box.answer(request.action, request.payload))
            elif not self._asked and (
                request := self.station.next_request({"car": self._leased_order}, self.moment)
            ):
                self._asked = self.now_s + self.answer_s, request
            else:
                self.readings |= self.station.connectors[1].take_readings()
                return self
        raise AssertionError(f"they never stop talking: {self.box.requests[-4:]}")

    def wait(self, duration_s):
        for _ in range(round(duration_s / 10)):
            self.now_s += 10
            if self.box.started_s is not None:
                self.box.sample()
            self.talk()
        return self

    def charging(self, current_a=16):
        self.talk().box.plug()
        return self.allow(current_a).wait(20)
