"""The part of the live limit that only the `meter_reader` runs: from meters to room, grants and status."""

import math
from typing import NamedTuple

from peakshift.allocation.balance import SETTLE_S, Balance
from peakshift.allocation.book import AllowanceBook
from peakshift.allocation.bounds import PowerBound, power_bounds
from peakshift.allocation.claims import FALL_S, TOTAL, Loads, Room
from peakshift.allocation.margins import StreetMargins
from peakshift.allocation.meter import STALE_S, StreetMeter
from peakshift.allocation.occupancy import Occupancy, Vacancies
from peakshift.allocation.operator_limits import LimitRecorder
from peakshift.allocation.pool import SafePool
from peakshift.allocation.room import CircuitMeter
from peakshift.allocation.samples import CircuitSample, is_settled
from peakshift.allocation.shared import HighLoad, KeptLoads, StreetBook, day_of
from peakshift.allocation.shares import homes_with_devices, largest_share_kw
from peakshift.allocation.signal import LeaseTimes, MeterStatus
from peakshift.allocation.slots import ContractSlots
from peakshift.clock.trust import Moment
from peakshift.negotiation.machine import Timing
from peakshift.site.supply import Supply
from peakshift.site.wiring import MAIN, Line

_BEATS_PER_VALIDITY = 2.5
"""So one lost status does not leave the street unseen."""
_READINGS_PER_BEAT = 5
_AHEAD_S = 120.0 + FALL_S
"""A lower limit is kept from this long before it begins, since leases run into it."""
_EXPORT_MARGIN = 0.02
_HIGH_LOAD_STEP_KW = 0.1


class Street(NamedTuple):
    """What a reader takes from its member's settings, and is given anew at a reload."""

    supply: Supply
    homes: int
    slots: ContractSlots
    margins: StreetMargins
    pool: SafePool
    stored: StreetBook
    recorder: LimitRecorder


class StreetReader:
    """Owns the `AllowanceBook` and the meters. After any event, `step` brings the allowances up to date."""

    def __init__(self, street: Street, timing: Timing, session: int, now_s: float) -> None:
        self.street = street
        times = LeaseTimes.of(timing)
        self.book = AllowanceBook(session, times, now_s)
        self.meter = StreetMeter(street.supply.wiring)
        self._circuits = {MAIN: CircuitMeter(MAIN, street.supply.wiring)}
        self._guessed: dict[str, tuple[Line, ...]] = {}
        """By circuit, the lines whose currents its meter leaves open."""
        self._balance = Balance(street.homes, -math.inf)
        self._valid_s = min(timing.dead_s, times.lease_s)
        self._beat_s = min(timing.heartbeat_s, self._valid_s / _BEATS_PER_VALIDITY, times.renew_s)
        self._seen: tuple[CircuitMeter, ...] = ()
        self._limits: Loads = {}
        self._bounds: list[PowerBound] = []
        self._withheld_kw = 0.0
        self._follows_sun = False
        """Then batteries must be in the book too, or what they give out would pass for surplus."""
        self._high_loads: list[HighLoad] = []
        self._noted_kw: dict[tuple[str, int], float] = {}
        self._samples: dict[str, CircuitSample] = {}
        self._last: MeterStatus | None = None
        self._room_due_s = self._send_at_s = now_s
        self._balance_due_s = math.inf
        self.trusts_roster = self.trusts_vacancies = False
        self.kept = self._kept_before = street.stored.kept
        self.vacancies = self._vacancies_before = street.stored.vacancies
        """Each as the street is to store it, and as an earlier book left it."""
        self._kept_day: int | None = None

    @property
    def due_s(self) -> float:
        return min(self._send_at_s, self._room_due_s, self._balance_due_s, self.book.due_s)

    @property
    def other_load(self) -> Loads:
        """The load that nobody steers, on each row whose meter was trusted at the latest event."""
        return {row: load for each in self._seen for row, load in each.other.items()}

    def reconfigure(self, street: Street) -> None:
        """Leases outlive a reload. Readings do so unless the wiring has changed."""
        wiring = street.supply.wiring
        if wiring != self.street.supply.wiring:
            self.meter = StreetMeter(wiring)
            self._circuits = {MAIN: CircuitMeter(MAIN, wiring)}
        self.street = street
        self.book.touch()

    def begin_slot(self, now_s: float) -> None:
        """Plans change now, so the correction to the last slot's plans no longer applies."""
        self.meter.begin_slot()
        self._balance = Balance(self.street.homes, now_s)
        self.book.touch()

    def take_sample(self, circuit: str, sample: CircuitSample | None, now_s: float) -> None:
        wiring = self.street.supply.wiring
        if circuit not in wiring.names or (sample and len(sample.amps) != len(wiring.lines)):
            return
        if circuit not in self._circuits:
            self._circuits[circuit] = CircuitMeter(circuit, wiring)
        meter = self._circuits[circuit]
        if sample:
            self._guessed[circuit] = () if is_settled(sample.estimated, wiring) else sample.estimated
            self._samples[circuit] = sample
        before = meter.shown
        meter.note(self.book.draws(now_s), now_s)
        if meter.take(sample, self._limits, now_s, generates=self.book.has_generation):
            self.book.touch()
        if circuit == MAIN:
            self.meter.take_sample(None if meter.fault else sample, now_s)
            if self.street.supply.meter == "shared":
                self._balance_due_s = max(now_s, self._balance.stepped_s + SETTLE_S)
        if meter.shown is not before and self._last:
            is_news = self._is_over(now_s) != self._last.over_limit
            soon_s = self.book.opened_s + self._last.at_s + self._beat_s / _READINGS_PER_BEAT
            self._send_at_s = min(self._send_at_s, now_s if is_news else soon_s)

    def take_high_loads(self) -> list[HighLoad]:
        loads, self._high_loads = self._high_loads, []
        return loads

    def step(self, moment: Moment) -> MeterStatus | None:
        """Returns a status if there is news, or one is due."""
        book, now_s = self.book, moment.steady_s
        book.pass_time(now_s)
        self._measure(moment)
        is_news = False
        if now_s >= self._room_due_s or book.is_due(now_s):
            before = self._seen, self._withheld_kw, bool(self._bounds), self._follows_sun
            self._allocate(moment)
            is_news = before != (self._seen, self._withheld_kw, bool(self._bounds), self._follows_sun)
        if now_s >= self._balance_due_s:
            self._balance_due_s = math.inf
            if self._circuits[MAIN].is_seen(now_s) and self.meter.read_s > self._balance.stepped_s:
                self._balance.step(self.meter.load_kw, now_s)
        if self._last and self._last.balance != self._balance.level:
            is_news = True
        if not is_news and now_s < self._send_at_s:
            return None
        self._send_at_s = now_s + self._beat_s
        book.repeat_unconfirmed()
        self._last = self._status(moment)
        return self._last

    def _measure(self, moment: Moment) -> None:
        """For the month's peak, and for the record of an operator's limit."""
        street, now_s = self.street, moment.steady_s
        peak = street.margins.peak
        meter = self._circuits.get(peak.rule.circuit)
        lasts_s = meter.stale_at_s - now_s if meter else STALE_S
        peak.meter.take(self._power_kw(peak.rule.circuit, now_s), moment.wall_s, lasts_s)
        if street.recorder.is_on(moment.wall_s):
            unheard = self.book.unheard(self._members)
            devices_kw = None if unheard else self.book.draws(now_s).reported.get(TOTAL, 0.0)
            street.recorder.take(self._power_kw(MAIN, now_s), devices_kw, moment.wall_s)

    def _power_kw(self, circuit: str, now_s: float) -> float | None:
        """Currents with no sign may be export, and prove nothing. With no meter, the members' word counts."""
        if meter := self._circuits.get(circuit):
            sample = self._samples.get(circuit)
            return sample.power_kw if sample and sample.has_sign and meter.is_seen(now_s) else None
        pool, parts = self.street.pool, (self.book.draws(now_s).reported, self.book.declared)
        rows = pool.rows[circuit]
        return sum(part.get(row, 0.0) for part in parts for row in rows) / len(rows) * pool.kw_per_amp

    @property
    def _members(self) -> int:
        """The homes with devices. Only a roster that a peer has confirmed is believed that one has none."""
        roster, homes = self.street.stored.roster, self.street.homes
        if not self.trusts_roster:
            roster = {key: entry for key, entry in roster.items() if key == self.street.stored.own_key}
        idle = {key for key, entry in roster.items() if entry.least_kw is None}
        newly = sum(each.has_devices and each.member in idle for each in self.book.requests) if idle else 0
        return min(homes_with_devices(homes, roster) + newly, homes)

    def _allocate(self, moment: Moment) -> None:
        street, book, now_s = self.street, self.book, moment.steady_s
        slot = street.slots.present
        ahead = street.slots.bounds_at(moment.wall_s + _AHEAD_S)
        tight = ahead if ahead.limit_kw < slot.limit_kw else slot
        self._limits = street.pool.limits(slot.limit_kw)
        self._seen = tuple(each for each in self._circuits.values() if each.is_seen(now_s))
        if self._circuits[MAIN] not in self._seen:
            self._balance = Balance(street.homes, -math.inf)
        peak, unexpected_kw = street.margins.peak, math.inf
        if peak.rule.circuit == MAIN and peak.rule and self._circuits[MAIN] in self._seen:
            unexpected_kw = self._circuits[MAIN].other[TOTAL] - book.expected.get(TOTAL, 0.0)
        self._bounds = power_bounds(peak, street.stored, unexpected_kw, moment.wall_s, _AHEAD_S)

        members = self._members
        if now_s < book.opened_s + book.times.ended_s:
            rosters = street.stored.roster, street.stored.timetable[1]
            book.allow_for_lease(max((each.lease_s for one in rosters for each in one.values()), default=0.0))
        unheard = self._count_unheard(members)
        shares_kw = {homes: self._unheard_kw(homes, moment.wall_s) for homes in set(unheard.values())}
        unheard_kw = {circuit: shares_kw[homes] for circuit, homes in unheard.items()}
        # Until then nothing rises, and members that are only slow to ask must cause no cut.
        is_sure = book.knows_every_lease(members, now_s)
        self._note_high_loads(unheard_kw if is_sure else dict.fromkeys(unheard_kw, math.inf), moment)
        room = self._fuse_room(street.pool.limits(tight.limit_kw), tight.fallback_kw, moment)
        self._add_power_rows(room, moment)
        street.pool.set_aside(unheard_kw, room)
        if street.stored.kept.version > self.kept.version:
            self.kept = self._kept_before = street.stored.kept
        left_on = self._kept_before.of_homes(book.unknown(members)) if is_sure else {}
        room.take({row: load for row, load in left_on.items() if row not in room.measured})
        book.allocate(room, members, now_s)
        if is_sure:
            self._note_kept(left_on, day_of(moment.wall_s))
        self._follows_sun = any(claim.sure_a is not None for each in book.requests for claim in each.claims)

        self._withheld_kw = 0.0
        if runs_kw := street.pool.as_kw(book.runs):
            beside_kw = max(street.pool.room_kw(street.slots.tightest, moment.wall_s) - runs_kw, 0.0)
            if beside_kw < (pool_kw := street.pool.power_kw(street.slots.tightest, moment.wall_s)):
                self._withheld_kw = pool_kw - beside_kw
        draws = book.draws(now_s)
        for each in self._circuits.values():
            each.note(draws, now_s)
        look_ahead_s = now_s + slot.last_s - _AHEAD_S - moment.wall_s + 1e-3
        dues_s = [look_ahead_s, *(s for each in self._seen for s in (each.due_s, each.stale_at_s))]
        if self._bounds or street.margins.peak.rule or street.pool.operator_kw(moment.wall_s) < math.inf:
            dues_s.append(now_s + self._beat_s)
        self._room_due_s = min((at_s for at_s in dues_s if at_s > now_s), default=math.inf)

    def _note_kept(self, left_on: Loads, day: int) -> None:
        """It falls only once a day, so that it does not show when anyone charges."""
        homes = self.book.kept
        falls = self._kept_day not in (None, day) and not any(left_on.values())
        self._kept_day = day
        rows = {} if falls else dict(self.kept.rows)
        for row in {row for each in homes for row in each}:
            loads, (total, one) = [each.get(row, 0.0) for each in homes], rows.get(row, (0.0, 0.0))
            now = sum(loads) + left_on.get(row, 0.0), max(loads)
            rows[row] = max(total, math.ceil(now[0] - 1e-6)), max(one, math.ceil(now[1] - 1e-6))
        if rows != self.kept.rows:
            self.kept = KeptLoads(self.kept.version + 1, dict(sorted(rows.items())))

    def _count_unheard(self, members: int) -> dict[str, int]:
        """By circuit, the homes that may be drawing their safe shares on it. Also notes the `vacancies`."""
        street, stored, unheard = self.street, self.street.stored, self.book.unheard(members)
        names = [each.name for each in street.supply.wiring.circuits]
        if not names:
            return {MAIN: unheard}
        if stored.vacancies.is_later_than(self.vacancies):
            self.vacancies = self._vacancies_before = stored.vacancies
        occupancy = Occupancy(self.book.occupants, stored.revision, street.homes)
        vacant = {name: homes for name in names if (homes := occupancy.vacant(name, self._vacancies_before))}
        now = Vacancies(stored.revision, self.vacancies.version + 1, vacant)
        is_news = (now.revision, vacant) != (self.vacancies.revision, self.vacancies.homes)
        if is_news and now.is_later_than(self.vacancies):
            self.vacancies = now
        earlier = self._vacancies_before if self.trusts_vacancies else Vacancies()
        return {MAIN: unheard} | {
            name: unheard and min(unheard, occupancy.missing(name, earlier, len(stored.roster)))
            for name in names
        }

    def _unheard_kw(self, unheard: int, wall_s: float) -> float:
        """One that cannot be heard may not know of the latest high load."""
        street, slot = self.street, self.street.slots.tightest
        if not unheard:
            return 0.0
        pools_kw = {street.pool.power_kw(slot, wall_s), street.pool.ceiling_kw(slot)} - {math.inf}
        shares_kw = ((largest_share_kw(kw, *street.stored.timetable), kw) for kw in pools_kw)
        return max((min(unheard * share_kw, pool_kw) for share_kw, pool_kw in shares_kw), default=0.0)

    def _note_high_loads(self, unheard_kw: dict[str, float], moment: Moment) -> None:
        pool, declared, day = self.street.pool, self.book.declared, day_of(moment.wall_s)
        for circuit in pool.rows:
            meter = self._circuits.get(circuit)
            seen_kw = 0.0
            if meter and meter in self._seen:
                seen_kw = pool.as_kw(meter.proven, circuit) - unheard_kw[circuit]
            steps = math.ceil(max(seen_kw, pool.as_kw(declared, circuit)) / _HIGH_LOAD_STEP_KW - 1e-6)
            if (power_kw := round(steps * _HIGH_LOAD_STEP_KW, 1)) > self._noted_kw.get((circuit, day), 0.0):
                self._noted_kw = {key: kw for key, kw in self._noted_kw.items() if key[1] == day}
                self._noted_kw[circuit, day] = power_kw
                self._high_loads.append(HighLoad(circuit, day, min(power_kw, 1e7)))

    def _unseen_kw(self, circuit: str, wall_s: float) -> float:
        """The other load that is assumed on a circuit with no reading."""
        noted_kw = self._noted_kw.get((circuit, day_of(wall_s)), 0.0)
        return max(self.street.pool.highest_other_kw(circuit, wall_s), noted_kw)

    def _fuse_room(self, limits: Loads, fallback_kw: float, moment: Moment) -> Room:
        pool = self.street.pool
        room = Room(measured=frozenset(row for each in self._seen for row in each.rows))
        for circuit, fuses in pool.rows.items():
            rows = [row for row in (*fuses, *[TOTAL] * (circuit == MAIN)) if row in limits]
            meter = self._circuits.get(circuit)
            if meter and meter in self._seen:
                other = meter.highest(moment.steady_s)
                for row in rows:
                    room.left[row] = limits[row] - meter.margin(limits[row], other[row]) - other[row]
                continue
            other_kw = self._unseen_kw(circuit, moment.wall_s)
            for row in rows:
                kw_per_unit = 1.0 if row == TOTAL else pool.kw_per_amp
                most = fallback_kw / kw_per_unit if circuit == MAIN else math.inf
                room.left[row] = min(limits[row] - other_kw / kw_per_unit, most)
        return room

    def _add_power_rows(self, room: Room, moment: Moment) -> None:
        pool, main = self.street.pool, self._circuits[MAIN]
        if main in self._seen:
            export_limit_kw = self.street.slots.present.export_limit_kw
            room.least_kw = -export_limit_kw * (1 - _EXPORT_MARGIN) - main.other[TOTAL]
            if self.street.supply.meter == "shared":
                room.surplus_kw = -main.other[TOTAL]
        for bound in self._bounds:
            meter = self._circuits.get(bound.circuit)
            if bound.devices_only:
                other_kw = 0.0
            elif meter and meter in self._seen:
                other = meter.other if bound.yields_to_need else meter.highest(moment.steady_s)
                other_kw = other.get(TOTAL, sum(other.values()) / len(other) * pool.kw_per_amp)
            elif bound.yields_to_need and meter:
                continue
            else:
                other_kw = self._unseen_kw(bound.circuit, moment.wall_s)
            room.left[bound.row] = min(bound.limit_kw - other_kw, room.left.get(bound.row, math.inf))
            room.totals[bound.row] = () if bound.circuit == MAIN else tuple(pool.rows[bound.circuit])
            if bound.yields_to_need:
                room.soft |= {bound.row}

    def _is_over(self, now_s: float) -> bool:
        return any(
            shown > self._limits.get(row, math.inf)
            for each in self._circuits.values()
            if each.is_seen(now_s)
            for row, shown in each.shown.items()
        )

    def _status(self, moment: Moment) -> MeterStatus:
        street, book, now_s = self.street, self.book, moment.steady_s
        main = self._circuits[MAIN]
        tightest = street.slots.tightest
        return MeterStatus(
            session=book.session,
            at_s=max(now_s - book.opened_s, self._last.at_s + 1e-6 if self._last else 0.0),
            valid_s=self._valid_s,
            times=book.times,
            bounded=bool(self._bounds or self._limits or self._follows_sun)
            or min(tightest.limit_kw, tightest.export_limit_kw) < math.inf,
            load_kw=self.meter.load_kw if main.is_seen(now_s) else None,
            fault=main.fault,
            over_limit=self._is_over(now_s),
            month_peak_kw=street.margins.month_peak_kw(street.slots.present),
            balance=self._balance.level,
            withheld_kw=self._withheld_kw,
            fuses=self._fuses(now_s) if street.supply.wiring.phases else [],
        )

    def _fuses(self, now_s: float) -> list[tuple[float | None, bool]]:
        """A circuit with no meter is guarded if its other load is declared, or only devices hang from it."""
        drawn, declared = self.book.draws(now_s).reported, self.book.declared
        found: list[tuple[float | None, bool]] = []
        for circuit, rows in self.street.pool.rows.items():
            if meter := self._circuits.get(circuit):
                for row, line in zip(rows, self.street.supply.wiring.lines, strict=True):
                    is_seen = meter.is_seen(now_s) and line not in self._guessed[circuit]
                    found.append((round(meter.shown[row], 1) if is_seen else None, is_seen))
            elif any(row in declared for row in rows) or self.street.pool.declared_kw(circuit):
                found += [(None, self.street.supply.wiring.declared_amps(circuit) is not None)] * len(rows)
            else:
                found += [(round(drawn.get(row, 0.0), 1), True) for row in rows]
        return found
