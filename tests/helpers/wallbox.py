"""A simulated OCPP 1.6J charger with a car. It shares no code with the agent, and checks what it is sent."""

import asyncio
import itertools
import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from functools import cache
from importlib.resources import files

import aiohttp
from jsonschema import Draft4Validator

from tests.helpers.street_harness import PATIENCE_S

KW_PER_A = 0.23
CONFIGURATION = {
    "NumberOfConnectors": "1",
    "ChargingScheduleAllowedChargingRateUnit": "Current",
    "ChargeProfileMaxStackLevel": "3",
    "ChargingScheduleMaxPeriods": "6",
    "MeterValueSampleInterval": "300",
    "MeterValuesSampledData": "Energy.Active.Import.Register",
}


@cache
def _validator(name):
    text = (files("ocpp") / "v16" / "schemas" / f"{name}.json").read_text("utf-8-sig")
    return Draft4Validator(json.loads(text, parse_float=Decimal))


def check_schema(name, payload):
    _validator(name).validate(json.loads(json.dumps(payload), parse_float=Decimal))


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


HABITS = {
    "session": (
        "forgets its session in a reboot",
        "ends the session at 0 A",
        "rejects a start in Finishing",
        "gives no reason for a stop",
    ),
    "state": ("has a ceiling of 0 A", "is Unavailable", "has another system's default"),
    "car": ("sleeps until a new session", "sleeps until the pilot breaks"),
    "form": (
        "takes only Relative",
        "ignores Absolute",
        "counts Relative from receipt",
        "takes one period",
        "refuses 0 A",
        "refuses under 6 A",
        "gives 6 A for less",
    ),
    "samples": ("adds the house at Inlet", "samples name connector 0", "adds Transaction.Begin"),
    "values": ("power reads 0", "counts kWh as Wh", "counts Wh as kWh", "gives kW as W"),
    "time": ("stamps local time ahead", "stamps local time behind"),
}
"""What real chargers do, by kind."""


class Wallbox:
    """The hardware, with no socket. What it has to say waits in `outbox`, as in a real one's queue."""

    def __init__(self, clock, *, phases=1, max_a=32, starts_itself=True, habits=(), **configuration):
        self.clock, self.phases, self.max_a, self.starts_itself = clock, phases, max_a, starts_itself
        self.habits = set(habits)
        assert self.habits <= {habit for kind in HABITS.values() for habit in kind}
        self.configuration = CONFIGURATION | configuration
        self.refuses = lambda profile: False
        self.ignores = lambda profile: False
        self.can_trigger = self.can_compose = self.can_wake = True
        self.profiles, self.outbox, self.requests = {}, [], []
        self.plugged, self.started_s, self.transaction_id = False, None, None
        self.drawn_kwh, self._metered_s, self._status = 0.0, clock(), None
        self.car_phases, self.car_takes_kwh, self.asleep, self._paused_s = phases, float("inf"), False, None
        self.operative, self.writes = "is Unavailable" not in self.habits, 0
        self._received_s, self._start_wh = {}, 0
        if "has a ceiling of 0 A" in self.habits:
            self.leave_profile(90, "ChargePointMaxProfile", 2, 0)
        if "has another system's default" in self.habits:
            self.leave_profile(91, "TxDefaultProfile", 3, 16)

    def leave_profile(self, number, purpose, level, current_a):
        periods = [{"startPeriod": 0, "limit": current_a, "numberPhases": self.phases}]
        self.profiles[number] = {
            "chargingProfileId": number,
            "chargingProfilePurpose": purpose,
            "stackLevel": level,
            "chargingProfileKind": "Relative",
            "chargingSchedule": {"chargingRateUnit": "A", "chargingSchedulePeriod": periods},
        }

    @property
    def offered_a(self):
        """By section 3.13 of the specification: a session's profile outranks the defaults, then the level."""
        limits_a = (self._top_a("TxProfile"), self._top_a("TxDefaultProfile"), self.max_a)
        current_a = min(next(each for each in limits_a if each is not None), self.max_a)
        if "gives 6 A for less" in self.habits:
            current_a = max(current_a, 6)
        current_a = min(current_a, self._ceiling_a)
        return current_a if current_a >= 5.99 else 0.0

    @property
    def offered_kw(self):
        return self.offered_a * KW_PER_A * self.phases

    @property
    def current_a(self):
        takes = self.started_s is not None and not self.asleep and self.drawn_kwh < self.car_takes_kwh
        return self.offered_a if takes else 0.0

    @property
    def power_kw(self):
        return self.current_a * KW_PER_A * self.car_phases

    @property
    def _ceiling_a(self):
        return self.max_a if (ceiling_a := self._top_a("ChargePointMaxProfile")) is None else ceiling_a

    def _top_a(self, purpose):
        found = [
            (profile["stackLevel"], limit_a)
            for profile in self.profiles.values()
            if profile["chargingProfilePurpose"] == purpose
            and (limit_a := self._limit_a(profile)) is not None
        ]
        return max(found)[1] if found else None

    def _limit_a(self, profile):
        schedule, now_s, kind = profile["chargingSchedule"], self.clock(), profile["chargingProfileKind"]
        if self.ignores(profile) or (kind != "Relative" and "ignores Absolute" in self.habits):
            return None
        if kind != "Relative":
            elapsed_s = now_s - seconds(schedule["startSchedule"])
        elif "counts Relative from receipt" in self.habits:
            elapsed_s = now_s - self._received_s.get(profile["chargingProfileId"], now_s)
        else:
            elapsed_s = now_s - (self.started_s or now_s)
        if kind == "Recurring":
            elapsed_s %= 86400
        if "validTo" in profile and now_s >= seconds(profile["validTo"]):
            return None
        if not 0 <= elapsed_s < schedule.get("duration", float("inf")):
            return None
        period = [each for each in schedule["chargingSchedulePeriod"] if each["startPeriod"] <= elapsed_s][-1]
        assert period.get("numberPhases", 3) == self.phases
        return period["limit"] / (1 if schedule["chargingRateUnit"] == "A" else 230 * self.phases)

    def boot(self, *, keeps_profiles=False):
        """What another system left always stays."""
        self.integrate()
        self.profiles = {n: p for n, p in self.profiles.items() if keeps_profiles or n >= 90}
        self.outbox.append(("BootNotification", {"chargePointVendor": "Test", "chargePointModel": "Box"}))
        if "forgets its session in a reboot" in self.habits:
            self._end_session()
            self._status = None
        self.stop("PowerLoss")
        self.tell_status(again=True)

    def plug(self):
        self.plugged, self.asleep, self._paused_s = True, False, None
        self.tell_status()
        if self.starts_itself and self.operative:
            self.start("free")

    def unplug(self):
        self.stop("EVDisconnected")
        self.plugged = False
        self.tell_status()

    def start(self, card):
        self.integrate()
        self.started_s, self._start_wh, self._paused_s = self.clock(), self._counter_wh, None
        self.asleep = self.asleep and not (self.can_wake and "sleeps until a new session" in self.habits)
        self._say("StartTransaction", connectorId=1, idTag=card, meterStart=self._counter_wh)

    def stop(self, reason):
        if self.started_s is not None:
            self.integrate()
            is_told = reason == "EVDisconnected" or "gives no reason for a stop" not in self.habits
            call = {"transactionId": self.transaction_id or -1, "meterStop": self._counter_wh}
            self._say("StopTransaction", **call, **({"reason": reason} if is_told else {}))
            self._end_session()
            self.tell_status("Finishing")

    def _end_session(self):
        self.started_s = self.transaction_id = None
        self.profiles = {n: p for n, p in self.profiles.items() if p["chargingProfilePurpose"] != "TxProfile"}

    def integrate(self):
        now_s = self.clock()
        self.drawn_kwh += self.power_kw * (now_s - self._metered_s) / 3600
        self._metered_s = now_s
        if self.started_s is None or self.offered_a:
            self._paused_s = None
        elif self._paused_s is None:
            self._paused_s = now_s
        elif now_s - self._paused_s >= 20:
            self.asleep = any(habit in self.habits for habit in HABITS["car"])

    def sample(self, context="Sample.Periodic"):
        self.integrate()
        self.tell_status()
        habits, counter_wh = self.habits, self._counter_wh
        counter = {"value": str(counter_wh / 1000 if "counts kWh as Wh" in habits else counter_wh)}
        power_kw = 0 if "power reads 0" in habits else self.power_kw
        power = {"value": f"{power_kw:.3f}", "measurand": "Power.Active.Import", "unit": "kW"}
        values = [
            counter | {"context": context} | ({"unit": "kWh"} if "counts Wh as kWh" in habits else {}),
            power | ({"unit": "W"} if "gives kW as W" in habits else {}),
        ]
        if "Current.Import" in self.configuration["MeterValuesSampledData"] and "power reads 0" not in habits:
            currents_a = [self.current_a * (n < self.car_phases) for n in range(self.phases)]
            values += [
                {"value": f"{each_a:.2f}", "measurand": "Current.Import", "phase": f"L{n}"}
                for n, each_a in enumerate(currents_a, 1)
            ]
        if "adds the house at Inlet" in habits:
            values.append(power | {"value": f"{self.power_kw + 9:.3f}", "location": "Inlet"})
        if "adds Transaction.Begin" in habits:
            values.append({"value": str(self._start_wh), "context": "Transaction.Begin"})
        number = 0 if "samples name connector 0" in habits else 1
        call = {"connectorId": number, "meterValue": [{"timestamp": self._stamp, "sampledValue": values}]}
        session = {"transactionId": self.transaction_id} if self.transaction_id else {}
        self.outbox.append(("MeterValues", call | session))

    def tell_status(self, status=None, *, again=False):
        if self.transaction_id and not self.offered_a and "ends the session at 0 A" in self.habits:
            return self.stop("Local")
        if self.started_s is not None:
            status = "Charging" if self.power_kw else "SuspendedEV" if self.offered_a else "SuspendedEVSE"
        elif not self.operative:
            status = "Unavailable"
        elif status is None:
            status = "Finishing" if self._status == "Finishing" else "Preparing"
            status = status if self.plugged else "Available"
        if again or status != self._status:
            self._status = status
            self._say("StatusNotification", connectorId=1, errorCode="NoError", status=status)
        return None

    def hear_answer(self, action, answer):
        check_schema(f"{action}Response", answer)
        if action == "StartTransaction" and self.started_s is not None:
            self.transaction_id = answer["transactionId"]
            self.tell_status()

    def answer(self, action, call):
        check_schema(action, call)
        self.requests.append((action, call))
        self.integrate()
        if action == "GetConfiguration":
            keys = [
                {"key": key, "readonly": False, "value": value} for key, value in self.configuration.items()
            ]
            return {"configurationKey": keys}
        if action == "GetCompositeSchedule" and self.can_compose:
            periods = [
                {"startPeriod": 0, "limit": self.offered_a if call["connectorId"] else self._ceiling_a}
            ]
            schedule = {"chargingRateUnit": "A", "chargingSchedulePeriod": periods}
            return {"status": "Accepted", "chargingSchedule": schedule}
        return {"status": getattr(self, f"_on_{action}")(call) or "Accepted"}

    def _on_GetCompositeSchedule(self, call):
        return "Rejected"

    def _on_SetChargingProfile(self, call):
        profile, habits = call["csChargingProfiles"], self.habits
        schedule, allowed = profile["chargingSchedule"], self.configuration
        unit = {"A": "Current", "W": "Power"}[schedule["chargingRateUnit"]]
        starts = [period["startPeriod"] for period in schedule["chargingSchedulePeriod"]]
        assert starts[0] == 0 and starts == sorted(set(starts))
        per_a = 1 if unit == "Current" else 230 * self.phases
        least_a = min(period["limit"] for period in schedule["chargingSchedulePeriod"]) / per_a
        is_foreign = profile.get("transactionId", self.transaction_id) != self.transaction_id
        if (
            self.refuses(profile)
            or unit not in allowed.get("ChargingScheduleAllowedChargingRateUnit", unit)
            or profile["stackLevel"] > int(allowed["ChargeProfileMaxStackLevel"])
            or len(starts)
            > (1 if "takes one period" in habits else int(allowed["ChargingScheduleMaxPeriods"]))
            or (profile["chargingProfilePurpose"] == "TxProfile" and (self.started_s is None or is_foreign))
            or ("takes only Relative" in habits and profile["chargingProfileKind"] != "Relative")
            or ("refuses 0 A" in habits and least_a == 0)
            or ("refuses under 6 A" in habits and least_a < 6)
        ):
            return "Rejected"
        place = profile["chargingProfilePurpose"], profile["stackLevel"]
        self.profiles = {
            n: p for n, p in self.profiles.items() if (p["chargingProfilePurpose"], p["stackLevel"]) != place
        }
        self.profiles[profile["chargingProfileId"]] = profile
        self._received_s[profile["chargingProfileId"]] = self.clock()
        self.writes += 1
        return self.tell_status()

    def _on_ClearChargingProfile(self, call):
        names = {"id": "chargingProfileId"} | {key: key for key in ("chargingProfilePurpose", "stackLevel")}
        before = self.profiles
        self.profiles = {
            n: p
            for n, p in before.items()
            if any(p[own] != call[key] for key, own in names.items() if key in call)
        }
        return "Unknown" if before == self.profiles else self._status and self.tell_status()

    def _on_ChangeConfiguration(self, call):
        if "SoC" in call["value"]:
            return "Rejected"
        return self.configuration.update({call["key"]: call["value"]})

    def _on_ChangeAvailability(self, call):
        if call["type"] == "Inoperative" and self.started_s is not None:
            return "Scheduled"
        was_operative, self.operative = self.operative, call["type"] == "Operative"
        if self.operative and not was_operative:
            self.asleep = self.asleep and not self.can_wake
            self.tell_status("Available")  # until it finds the car again
        return self.tell_status()

    def _on_Reset(self, call):
        return self.boot(keeps_profiles=True)

    def _on_TriggerMessage(self, call):
        if not self.can_trigger:
            return "NotImplemented"
        return (
            self.sample("Trigger")
            if call["requestedMessage"] == "MeterValues"
            else self.tell_status(again=True)
        )

    def _on_RemoteStartTransaction(self, call):
        is_stuck = self._status == "Finishing" and "rejects a start in Finishing" in self.habits
        if is_stuck or not (self.plugged and self.operative) or self.started_s is not None:
            return "Rejected"
        self.start(call["idTag"])
        if profile := call.get("chargingProfile"):
            self._on_SetChargingProfile({"csChargingProfiles": profile})
        return None

    def _on_RemoteStopTransaction(self, call):
        return self.stop("Remote") if call["transactionId"] == self.transaction_id else "Rejected"

    def _say(self, action, **call):
        self.outbox.append((action, call | {"timestamp": self._stamp}))

    @property
    def _stamp(self):
        moment = datetime.fromtimestamp(self.clock(), UTC)
        for habit, hours in zip(HABITS["time"], (2, -5), strict=True):
            if habit in self.habits:
                return f"{moment + timedelta(hours=hours):%FT%T}"
        return moment.isoformat(timespec="seconds")

    @property
    def _counter_wh(self):
        return 1_234_567 + round(self.drawn_kwh * 1000)


class WallboxLine:
    """A `Wallbox` on a websocket. It does not dial again by itself."""

    def __init__(self, box):
        self.box, self._answers, self._numbers = box, asyncio.Queue(), itertools.count()
        self._sending = asyncio.Lock()

    async def dial(self, url, **options):
        self._session = aiohttp.ClientSession()
        try:
            self.ws = await self._session.ws_connect(url, **{"protocols": ["ocpp1.6"], **options})
        except BaseException:
            await self._session.close()
            raise
        self._tasks = [asyncio.create_task(self._listen()), asyncio.create_task(self._keep_sending())]
        return self

    async def call(self, action, payload):
        """The whole frame that answers it."""
        await self.ws.send_json([2, str(next(self._numbers)), action, payload])
        async with asyncio.timeout(PATIENCE_S):
            return await self._answers.get()

    async def flush(self):
        async with self._sending:
            while self.box.outbox:
                action, payload = self.box.outbox[0]
                kind, _, answer, *_ = await self.call(action, payload)
                assert kind == 3, answer
                del self.box.outbox[0]
                self.box.hear_answer(action, answer)

    async def hang_up(self):
        """Raises what the charger found wrong."""
        for task in self._tasks:
            task.cancel()
        endings = await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._session.close()
        for ending in endings:
            if isinstance(ending, Exception) and not isinstance(ending, ConnectionError):
                raise ending

    async def _listen(self):
        async for message in self.ws:
            frame = message.json()
            if frame[0] == 2:
                await self.ws.send_json([3, frame[1], self.box.answer(*frame[2:])])
            else:
                self._answers.put_nowait(frame)

    async def _keep_sending(self):
        while not self.ws.closed:
            await self.flush()
            await asyncio.sleep(0.02)
