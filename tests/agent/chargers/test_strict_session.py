"""A whole session with an independent implementation of OCPP, which is installed from npm for the test."""

import asyncio
import json
import os
import subprocess

import pytest

from tests.helpers.mosquitto import find_program
from tests.helpers.shared import ROOT
from tests.helpers.street_harness import PATIENCE_S, until
from tests.helpers.wishing import give_wish

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def node_modules(tmp_path_factory):
    folder = tmp_path_factory.mktemp("npm")
    options = ["--prefix", folder, "--no-audit", "--no-fund", "--no-package-lock", "--ignore-scripts"]
    subprocess.run(
        [find_program("npm"), "install", *options, "ocpp-rpc@2.2.1"], check=True, capture_output=True
    )
    return folder / "node_modules"


@pytest.mark.parametrize(("unit", "full"), [("Current", 32), ("Power", 7400)])
async def test_a_strict_charger_finds_no_fault_in_a_whole_session(garage, node_modules, unit, full):
    garage.file["ocpp"]["password"] = "a long enough secret"
    await garage.start()
    give_wish(garage.home, {"wish": "opt_out"})  # so that it charges at once
    done = await asyncio.to_thread(
        subprocess.run,
        [
            find_program("node"),
            ROOT / "tests/helpers/strict_charger.js",
            garage.url,
            "box",
            "a long enough secret",
        ],
        env={**os.environ, "NODE_PATH": str(node_modules), "RATE_UNIT": unit},
        capture_output=True,
        timeout=PATIENCE_S,
    )
    assert done.returncode == 0, done.stderr.decode()
    report = json.loads(done.stdout)
    assert report["faults"] == []
    profiles = [
        call["csChargingProfiles"] for action, call in report["asked"] if action == "SetChargingProfile"
    ]
    assert {
        (each["chargingProfilePurpose"], each["chargingProfileKind"], each["stackLevel"]) for each in profiles
    } == {
        ("TxDefaultProfile", "Relative", 0),
        ("TxDefaultProfile", "Absolute", 0),
        ("TxProfile", "Absolute", 1),
        ("TxDefaultProfile", "Absolute", 2),
    }
    assert profiles[0]["chargingSchedule"]["chargingSchedulePeriod"][0]["limit"] == full
    await until(lambda: garage.car_view.plugged_in is False)
    assert {each.name: each.value for each in garage.home.view().readings}["session_kwh"] == 1.5
