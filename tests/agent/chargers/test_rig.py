"""Real agents against the shared garage rig, in ten minutes of real time. All cases run at once."""

import json
import subprocess
import sys
from contextlib import ExitStack
from itertools import product

import pytest
import tomli_w

from tests.helpers.shared import SHARED
from tests.helpers.street_harness import process, reserve_port
from tests.helpers.virtual_garage import SUPPLY, bay_table

RIG = SHARED / "garage_rig.py"
pytestmark = [pytest.mark.long, pytest.mark.skipif(not RIG.exists(), reason="needs the shared rig")]


def free_ports(stack, count):
    """So many in a row."""
    while True:
        holders = [stack.enter_context(reserve_port())]
        first = holders[0].getsockname()[1]
        try:
            for port in range(first + 1, first + count):
                stack.enter_context(type(holders[0])()).bind(("127.0.0.1", port))
        except OSError:
            continue
        return first


def start_case(stack, folder, agents, meter_period, seed):
    with ExitStack() as reserved:
        ocpp_port = free_ports(reserved, 2 * agents + 1)
    link_port, meter_port = ocpp_port + agents, ocpp_port + 2 * agents
    community = {"size": agents, "mode": "consensus", "timezone": "UTC", "slot_minutes": 30}
    for index in range(agents):
        bays = [bay_table(n, charge_point=f"BAY-{n + 1}") for n in range(index, 12, agents)]
        file = {
            "format": 1,
            "trust_clock": True,
            "community": community | {"tariff": {"c": 0.2}, "supply": SUPPLY},
            "home": {"id": f"home-{index}", "devices": bays},
            "network": {"listen": link_port + index},
            "neighbours": [
                {"id": f"home-{n}", "address": link_port + n} for n in range(agents) if n != index
            ],
            "api": {"listen": 0},
            "ocpp": {"listen": ocpp_port + index},
        }
        if not index:
            file["meters"] = [{"measures": "main", "kind": "shelly", "url": f"http://127.0.0.1:{meter_port}"}]
        path = folder / f"home-{index}" / "agent.toml"
        path.parent.mkdir(parents=True)
        path.write_text(tomli_w.dumps(file))
        stack.enter_context(process("agent", path))
    flags = {"ocpp-port": ocpp_port, "meter-port": meter_port, "meter-period": meter_period}
    words = [f"--{flag}={value}" for flag, value in (flags | {"agents": agents, "seed": seed}).items()]
    rig = stack.enter_context(subprocess.Popen([sys.executable, RIG, *words], stdout=subprocess.PIPE))
    stack.callback(rig.kill)
    return rig


def test_every_fuse_is_held_and_the_room_is_used(tmp_path):
    with ExitStack() as stack:
        cases = list(enumerate(product((1, 3), (2, 10, 30))))
        rigs = {case: start_case(stack, tmp_path / str(seed), *case, seed) for seed, case in cases}
        verdicts = {case: json.loads(rig.communicate()[0]) for case, rig in rigs.items()}
    for case, verdict in verdicts.items():
        print(case, {key: value for key, value in verdict.items() if key != "kwh"})
    for verdict in verdicts.values():
        assert verdict["held"] and verdict["room_used"] >= 0.55
        assert verdict["most_starts"] <= 4 and verdict["most_profile_writes"] <= 30
