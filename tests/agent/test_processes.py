"""The real commands, with no launcher."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess
import sys
import tomllib
from contextlib import ExitStack

import aiohttp
import pytest

from peakshift.study.scenario import parse_scenario
from peakshift_tools.cli import main
from tests.helpers.shared import ROOT
from tests.helpers.street_harness import PATIENCE_S, fetch, nash_gap, process, reserve_port, until


async def ask(port, route, token_file=None, wanted=lambda document: True):
    async with asyncio.timeout(PATIENCE_S):
        while True:
            try:
                token = token_file and token_file.read_text().strip()
                _, document = await fetch(f"http://127.0.0.1:{port}{route}", token)
                if wanted(document):
                    return document
            except (OSError, aiohttp.ClientError):
                pass
            await asyncio.sleep(0.05)


def converged(document):
    return document["converged"]


@pytest.mark.parametrize(
    "order",
    [pytest.param("coordinator ash birch cedar", marks=pytest.mark.long), "cedar ash coordinator birch"],
)
async def test_the_example_files_in_the_docs_negotiate_in_any_start_order(tmp_path, order):
    page = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    examples = dict(re.findall(r'```toml title="(\w+)\.toml"\n(.*?)```', page, re.DOTALL))
    with ExitStack() as stack:
        free = {
            port: str(stack.enter_context(reserve_port()).getsockname()[1])
            for port in set(re.findall(r":(74\d\d)", page))
        }
        files, ports, children = {}, {}, []
        for name in order.split():
            text = re.sub(r"(?<=:)74\d\d", lambda match: free[match[0]], examples[name])
            (tmp_path / f"{name}.toml").write_text(text)
            files[name] = tomllib.loads(text)
            ports[name] = files[name]["api"]["listen"].rpartition(":")[2]
            command = "coordinator" if name == "coordinator" else "agent"
            children.append(stack.enter_context(process(command, f"{name}.toml", cwd=tmp_path)))
            assert await ask(ports[name], "/health") == {"status": "ok"}
        homes = ["ash", "birch", "cedar"]
        plans = {n: await ask(ports[n], "/plan", tmp_path / f"{n}-state/token", converged) for n in homes}
        status = await ask(ports["coordinator"], "/status", tmp_path / "coordinator-state/token")
        for child in children:
            child.terminate()
        logs = [child.communicate()[1] for child in children]
    assert [child.returncode for child in children] == [0] * 4
    assert not re.search("Traceback| error ", "".join(logs))
    assert (tmp_path / "ash-state/token").read_text().strip() not in "".join(logs)
    assert {plan["agreement"]["id"] for plan in plans.values()} == {status["agreement"]["id"]}
    assert sum(plans["cedar"]["devices"][0]["plan_kwh"]) == pytest.approx(10)
    community = {key: value for key, value in files["ash"]["community"].items() if key != "size"}
    scenario = parse_scenario({"format": 1, **community, "homes": [files[n]["home"] for n in homes]})
    assert nash_gap(scenario, {name: plan["plan_kwh"] for name, plan in plans.items()}) <= 1e-4


async def test_after_kill_9_an_agent_comes_back_with_its_plan_and_agreement(make_street):
    street = make_street(2)
    own, other = street.ids
    street.files[own]["api"]["listen"] = port = street.free_port()
    path = street.write(own)
    token = path.parent / "service-state/token"
    await street.start(other)
    with process("agent", path) as child:
        before = await ask(port, "/plan", token, converged)
        child.kill()
    await street.stop(other)
    with process("agent", path):
        after = await ask(port, "/plan", token)
        assert (after["plan_kwh"], after["agreement"]) == (before["plan_kwh"], before["agreement"])
        assert not after["converged"]
        neighbour = await street.start(other)
        again = await ask(port, "/plan", token, converged)
        await until(lambda: neighbour.machine.state == "converged")
    assert again["agreement"]["homes"] == 2
    assert nash_gap(street.scenario, {own: again["plan_kwh"], other: neighbour.machine.plan.net_kwh}) <= 1e-4


async def test_systemd_hears_ready_watchdog_and_stopping_and_chooses_the_state_folder(make_street, tmp_path):
    street = make_street(1)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        name = f"peakshift-test-{os.getpid()}"
        manager.bind(f"\0{name}")
        manager.settimeout(PATIENCE_S)
        managed = {
            "NOTIFY_SOCKET": f"@{name}",
            "WATCHDOG_USEC": "150000",
            "STATE_DIRECTORY": str(tmp_path / "s"),
        }
        with process("agent", street.write(street.ids[0]), "--log-json", env=os.environ | managed) as child:
            assert [manager.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            child.send_signal(signal.SIGHUP)
            child.send_signal(signal.SIGINT)
            while (message := manager.recv(99)) != b"STOPPING=1":
                assert message == b"WATCHDOG=1"
            lines = [json.loads(line) for line in child.communicate()[1].splitlines()]
    assert child.returncode == 0
    assert {line["source"] for line in lines} == {street.ids[0]}
    assert (tmp_path / "s/token").exists()


@pytest.mark.parametrize("table", ["network", "api"])
async def test_a_port_in_use_is_exit_2(make_street, table):
    street = make_street(1)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        street.files[street.ids[0]][table]["listen"] = taken.getsockname()[1]
        with process("agent", street.write(street.ids[0])) as child:
            error = child.communicate()[1]
    assert child.returncode == 2
    assert re.fullmatch(
        rf"peakshift: .*service.toml: {table}: listen: .* is already in use. Fix: .*\n", error
    )


def test_a_missing_file_is_exit_2(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("peakshift_service.logs.configure", lambda *_, **__: None)
    assert main(["coordinator", str(tmp_path / "none.toml")]) == 2
    assert "none.toml: cannot be read" in capsys.readouterr().err


async def test_a_plain_agent_imports_no_heavy_library(make_street):
    street = make_street(1)
    script = """
import asyncio, sys, pathlib
from peakshift_agent.agent import Agent
from peakshift_agent.config import read_agent_config
async def main():
    async with Agent(read_agent_config(pathlib.Path(sys.argv[1]))) as agent:
        while agent.machine.state != "converged":
            await asyncio.sleep(0.01)
asyncio.run(main())
print(*sys.modules)
"""
    command = [sys.executable, "-c", script, street.write(street.ids[0])]
    imported = set(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split())
    assert "aiohttp" in imported
    assert not imported & {"cryptography", "networkx", "rich", "scipy", "matplotlib", "aiomqtt", "openpyxl"}
    assert not imported & {
        "numpy.ma",  # np.median and a plain np.unique bring it
        "numpy.random",
        "statistics",
        "peakshift.allocation.watch",
        "peakshift.home.control",
        "peakshift_service.fetching",
    }
