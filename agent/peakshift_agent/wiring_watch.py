"""Compares the chargers' currents with the meters', and warns where the wiring is not as described."""

import asyncio

from peakshift.model.devices import Car
from peakshift.site.wiring import Line, Wiring
from peakshift.site.wiring_check import WRONG_WIRING, ChargerDraw, WiringCheck
from peakshift_agent.daily import HomeDriver
from peakshift_agent.node import HomeNode
from peakshift_service import wall_clock
from peakshift_service.extension import Extension

LOOK_S = 2.0


class WiringWatch(Extension):
    """What it has seen is not stored, and a change to the wiring or to a meter makes it start afresh."""

    def __init__(self, node: HomeNode, home: HomeDriver) -> None:
        self._node = node
        self._home = home
        self._described: object = None
        self._checks: list[WiringCheck] = []

    @property
    def _cars(self) -> list[Car]:
        return [each for each in self._node.config.home_config.pattern.devices if isinstance(each, Car)]

    async def start(self) -> None:
        self.reconfigure()
        self._node.spawn(self._run())

    def reconfigure(self) -> None:
        config = self._node.config
        wiring, placements = config.community.calendar.wiring, {car.name: car.placement for car in self._cars}
        if self._described == (described := (wiring, placements, config.meters)):
            return
        self._described = described
        for check in self._checks:
            self._node.warn(f"wiring {check.circuit}", None)
        above = {name for each in placements.values() for name in wiring.path(each.circuit)}
        self._checks = [WiringCheck(name, wiring) for name in above] if wiring.fuses else []

    async def _run(self) -> None:
        while True:
            await asyncio.sleep(LOOK_S)
            wiring = self._node.config.community.calendar.wiring
            for check in self._checks:
                meter_a, chargers = self._measured_a(check.circuit), self._draws(check.circuit, wiring)
                if chargers is None or len(meter_a) < len(wiring.lines):
                    check.interrupt()
                else:
                    check.observe(
                        chargers, [meter_a[line] for line in wiring.lines], wall_clock.look().steady_s
                    )
                self._node.warn(f"wiring {check.circuit}", check.finding and WRONG_WIRING + check.finding)

    def _measured_a(self, circuit: str) -> dict[Line, float]:
        """This member's own meter comes first, since the street stops showing one that it finds wrong."""
        if report := self._node.meter_reports.get(circuit):
            return report.amps
        limit = self._node.limit_view()
        fuses = limit.fuses if limit else []
        return {each.line: each.amps for each in fuses if each.circuit == circuit and each.amps is not None}

    def _draws(self, circuit: str, wiring: Wiring) -> dict[str, ChargerDraw] | None:
        """None while a car draws from a charger that does not give each current."""
        draws = {}
        for car in self._cars:
            said = self._home.feedback.get(car.name)
            if said and said.drawn_a and circuit in wiring.path(car.placement.circuit):
                if said.terminals_a is None:
                    return None
                # A car uses the first terminals, though some chargers report them under the street's names.
                terminals = sum(amps > said.drawn_a / 2 for amps in said.terminals_a)
                draws[car.name] = ChargerDraw(car.placement.lines or wiring.lines, terminals, said.drawn_a)
        return draws
