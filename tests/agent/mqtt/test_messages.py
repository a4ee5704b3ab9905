"""Names and states, with no broker."""

import json
import re
from datetime import datetime, timedelta

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from peakshift.home.records.view import DeviceView, OwnerView
from peakshift_agent.mqtt.entities import platforms_in
from peakshift_agent.mqtt.states import state_messages
from peakshift_agent.mqtt.topics import Topics, level

TOPICS = Topics("home", "peakshift", "homeassistant")
MIDNIGHT = datetime.fromisoformat("2026-01-12T00:00+01:00")
RECORDER_BYTES = 16_384


def messages(plan_kwh, slot_minutes=30, slot_now=1, power_kw=0.0, last_wish=None, warnings=()):
    slots = len(plan_kwh)
    view = OwnerView(
        home="home", now=MIDNIGHT, timezone="Europe/Oslo", currency="", clock_trusted=True, basis="agreed",
        replanning=False, homes=1, size=1, planned_at=MIDNIGHT if slots else None, opted_out_until=None,
        slot_minutes=slot_minutes, slot_now=slot_now, plan_kwh=plan_kwh, other_kwh=[0] * slots,
        slot_starts=[MIDNIGHT + timedelta(minutes=slot_minutes * slot) for slot in range(slots)],
        price=plan_kwh, price_estimated=[False] * slots, bill=None, saving=None, runs=[], readings=[],
        devices=[DeviceView(name="car", kind="ev", plan_kwh=plan_kwh, power_kw=power_kw)],
        shortfalls=list(warnings), warnings=list(warnings),
    )  # fmt: skip
    found = state_messages(view, last_wish, TOPICS)
    return {topic.removeprefix("peakshift/home/"): payload for topic, payload in found.items()}


@given(
    st.sets(st.text("aA_- /+#é家<$", min_size=1, max_size=5) | st.text(min_size=1), min_size=2, max_size=30)
)
def test_names_never_share_a_level(names):
    names |= {level(name) for name in names}  # not even one that is spelt like another's level
    levels = {level(name) for name in names}
    assert len(levels) == len(names)
    assert all(re.fullmatch(r"[A-Za-z0-9_-]+", each) and "__" not in f"_{each}_" for each in levels)


def test_topics_and_ids_are_the_same_in_every_release():
    topics = Topics("a/b+#", "peakshift", "homeassistant")
    assert (
        topics.command("heat_pump-2", "skip")
        == "peakshift/a_b--b92c6d48cdbee7eb/devices/heat_pump-2/set/skip"
    )
    assert topics.discovery == "homeassistant/device/peakshift__a_b--b92c6d48cdbee7eb/config"
    assert re.fullmatch(r"[a-z0-9]{23}", topics.client_id)


def test_a_plan_is_steps_from_now_on_without_the_solvers_dust():
    found = messages([9, 1e-7, -1e-7, 2, 2, 0], power_kw=-1e-6)
    assert json.loads(found["devices/car/attributes/power_kw"]) == {
        "plan": [
            {"start": "2026-01-12T00:30:00+01:00", "power_kw": 0},
            {"start": "2026-01-12T01:30:00+01:00", "power_kw": 4},
            {"start": "2026-01-12T02:30:00+01:00", "power_kw": 0},
        ],
        "truncated": False,
    }
    assert b'"power_kw":0.0' in found["devices/car/state"]
    assert json.loads(found["devices/car/state"])["planned_on"] is False


def test_no_plan_is_unknown_and_never_off():
    found = messages([], slot_now=None, power_kw=None)
    assert set(json.loads(found["devices/car/state"]).values()) == {None}
    home = json.loads(found["state"])
    assert (home["power_kw"], home["price"], home["shortfall_kwh"]) == (None, None, None)


def test_attributes_and_states_fit_home_assistants_limits():
    week = np.random.default_rng(0).uniform(-1e4, 1e4, 7 * 1440).tolist()
    found = messages(week, slot_minutes=1, last_wish="é" * 300, warnings=["🏠" * 9000] * 50)
    added = {"friendly_name": f"Peakshift {'🏠' * 64} {'🏠' * 64} planned power", "unit_of_measurement": "kW"}
    added |= {"state_class": "measurement", "device_class": "power"}
    cut = 0
    for topic, payload in found.items():
        if "attributes" in topic:
            attributes = json.loads(payload)
            stored = json.dumps(attributes | added, ensure_ascii=False, separators=(",", ":")).encode()
            assert len(stored) < RECORDER_BYTES
            cut += attributes.get("truncated", False) and len(stored) > 10_000
    assert cut == 5
    assert json.loads(found["attributes/price"])["prices"][0]["start"] == "2026-01-12T00:01:00+01:00"
    assert len(json.loads(found["state"])["last_wish"]) == 255


def test_a_foreign_discovery_message_names_nothing_to_remove():
    for message in (
        b"",
        b"[]",
        b"\xff",
        b'{"components": {"a": 1}}',
        b'{"components": {"a": {"platform": "x"}}}',
    ):
        assert platforms_in(message) == {}
    assert platforms_in(b'{"components": {"a": {"platform": "text", "name": "A"}}}') == {"a": "text"}
