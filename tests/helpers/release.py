"""Earlier releases, taken from git history, and today's code, each run in processes of its own.

Nothing here imports the product, so these tests hold however its insides are arranged.
"""

import json
import os
import socket
import subprocess
import sys
import time
import tomllib
from dataclasses import dataclass
from datetime import datetime
from http.client import HTTPConnection
from pathlib import Path

import pytest
import tomli_w

from tests.helpers.shared import ROOT

COMMITS = {1: "79aa36e", 2: "9b4ee18"}
PATIENCE_S = 90
SOURCE_FOLDERS = (".", "service", "agent", "coordinator", "tools")

# Today's code is installed, so a mistake in the path would compare it with itself, and always pass.
_CHECK_ORIGIN = """
import importlib.util, pathlib, sys
for package in ("peakshift", *(f"peakshift_{part}" for part in ("service", "agent", "coordinator", "tools"))):
    origin = pathlib.Path(importlib.util.find_spec(package).origin).resolve()
    assert origin.is_relative_to(ROOT), f"{package} comes from {origin}, not from {ROOT}"
"""
_COMMAND = "import runpy; runpy.run_module('peakshift_tools', run_name='__main__')"


def running_from(moment):
    """Python that sets a process's wall clock. Processes that are given the same text agree on the time."""
    error_s = datetime.fromisoformat(moment).timestamp() - time.time()
    return f"import time; time.time = lambda real=time.time: real() + {error_s}"


def stopped_at(moment):
    """Python that holds a process's wall clock still, so that two releases can be compared exactly."""
    return f"import time; time.time = lambda: {datetime.fromisoformat(moment).timestamp()}"


@dataclass(frozen=True)
class Release:
    """One source tree. Each process that it starts first proves that it runs this tree's code."""

    root: Path

    @property
    def environment(self):
        path = os.pathsep.join(str(self.root / folder) for folder in SOURCE_FOLDERS)
        return {**os.environ, "PYTHONPATH": path}

    def python_line(self, code, *words):
        checked = f"ROOT = {str(self.root.resolve())!r}\n{_CHECK_ORIGIN}\n{code}"
        return [sys.executable, "-P", "-c", checked, *map(str, words)]

    def command_line(self, *words, clock=""):
        return self.python_line(f"{clock}\n{_COMMAND}", *words)

    def python(self, code, *words):
        """What the code prints, read as JSON."""
        return json.loads(self._output(self.python_line(code, *words)))

    def peakshift(self, *words):
        """What the command prints. It must succeed."""
        return self._output(self.command_line(*words))

    def _output(self, line):
        done = subprocess.run(
            line, env=self.environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{line[4:]} in {self.root}\n{done.stdout}\n{done.stderr}"
        return done.stdout


TODAY = Release(ROOT)


def unpack_release(number, folder):
    commit = COMMITS[number]
    try:
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True, check=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"release {number} needs git, and a clone whose history holds {commit}")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return Release(folder)


class Member:
    """An agent's or a coordinator's process, seen through its API. It has stopped cleanly after `stop`."""

    def __init__(self, release, path, clock):
        self.release = release
        self.path = path
        file = tomllib.loads(path.read_text("utf-8"))
        self._address = file["api"]["listen"]
        self._token_file = path.parent / file["api"]["token_file"]
        self._log = path.with_suffix(".log")
        line = release.command_line("agent" if "home" in file else "coordinator", path, clock=clock)
        with self._log.open("w") as log:
            self.process = subprocess.Popen(line, env=release.environment, stderr=log)

    def fetch(self, route, body=None):
        """The status, and the answer as JSON or text. Waits for a process that is still starting."""
        deadline = time.monotonic() + PATIENCE_S
        while True:
            try:
                return self._request(route, body)
            except (ConnectionRefusedError, FileNotFoundError):
                assert self.process.poll() is None and time.monotonic() < deadline, self._log.read_text()
                time.sleep(0.05)

    def ask(self, route, body=None):
        status, answer = self.fetch(route, body)
        assert status == 200, f"{route} of {self.path}: {status} {answer}"
        return answer

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0, self._log.read_text()
        assert "Traceback" not in self._log.read_text()

    def _request(self, route, body):
        headers = {"Authorization": f"Bearer {self._token_file.read_text().strip()}"}
        connection = HTTPConnection(self._address, timeout=PATIENCE_S)
        try:
            connection.request("POST" if body else "GET", route, body and json.dumps(body), headers)
            response = connection.getresponse()
            text = response.read().decode("utf-8-sig", "replace")
        finally:
            connection.close()
        is_json = "json" in response.getheader("Content-Type", "")
        return response.status, json.loads(text) if is_json else text


class Site:
    """A test's folder, ports and processes. `close` ends whatever still runs."""

    def __init__(self, folder):
        self.folder = folder
        self._members = []
        self._holders = []

    def address(self):
        """On loopback. It stays reserved, so that no test beside this one is handed it."""
        holder = socket.socket()
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        self._holders.append(holder)
        return f"127.0.0.1:{holder.getsockname()[1]}"

    def write_street(self, community, homes):
        """A file for each home, all linked or with a coordinator as the mode asks. Gives their paths."""
        with_coordinator = community["mode"] == "coordinator"
        names = [home["id"] for home in homes] + ["coordinator"] * with_coordinator
        addresses = {name: self.address() for name in names}
        files = {
            name: {
                "format": 1,
                "state_dir": "state",
                "trust_clock": True,
                "community": {"size": len(homes), **community},
                # With so long a grace, nobody plans without a neighbour who is slow to start.
                "network": {"listen": addresses[name], "tick_s": 0.005, "resend_s": 0.5, "grace_s": 600},
                "api": {"listen": self.address(), "token_file": "token"},
            }
            for name in names
        }
        for home in homes:
            file = files[home["id"]]
            file["home"] = home
            if with_coordinator:
                file["network"]["coordinator"] = addresses["coordinator"]
            else:
                others = [name for name in names if name != home["id"]]
                file["neighbours"] = [{"id": name, "address": addresses[name]} for name in others]
        paths = {name: self.folder / name / "member.toml" for name in names}
        for name, path in paths.items():
            path.parent.mkdir(exist_ok=True)
            path.write_text(tomli_w.dumps(files[name]), "utf-8")
        return paths

    def start(self, release, path, clock=""):
        self._members.append(Member(release, path, clock))
        return self._members[-1]

    def close(self):
        for member in self._members:
            member.process.kill()
            member.process.wait()
        for holder in self._holders:
            holder.close()


def edit_toml(path, change):
    file = tomllib.loads(path.read_text("utf-8"))
    change(file)
    path.write_text(tomli_w.dumps(file), "utf-8")


def agreed(agents, also=lambda view: True):
    """Each agent's `/plan` and `/api/view`, once all of them follow one converged agreement."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        answers = [agent.fetch("/plan") for agent in agents]
        views = [agent.ask("/api/view") for agent in agents]
        plans = [plan for status, plan in answers if status == 200 and plan["converged"]]
        wanted = ("agreed", False, len(agents))
        if (
            len(plans) == len(agents)
            and len({plan["agreement"]["id"] for plan in plans}) == 1
            and all((view["basis"], view["replanning"], view["homes"]) == wanted for view in views)
            and all(map(also, views))
        ):
            return plans, views
        assert time.monotonic() < deadline, [agent.ask("/status") for agent in agents]
        time.sleep(0.1)


def differences(old, new, where=""):
    """Where `new` no longer holds what `old` did. It may add fields, and round differently."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{where}/{key} is gone" for key in old if key not in new]
        pairs = [(key, old[key], new[key]) for key in old if key in new]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        found = []
        pairs = [(index, old[index], new[index]) for index in range(len(old))]
    else:
        expected = pytest.approx(old, rel=1e-5, abs=1e-5) if isinstance(old, float) else old
        return [] if new == expected else [f"{where} was {old!r} and is {new!r}"]
    return found + [each for key, was, now in pairs for each in differences(was, now, f"{where}/{key}")]


def field_paths(document, where=""):
    """The path of every field in a JSON document."""
    if isinstance(document, list):
        return {path for item in document for path in field_paths(item, f"{where}[]")}
    if isinstance(document, dict):
        inner = {path for key, value in document.items() for path in field_paths(value, f"{where}/{key}")}
        return inner | {f"{where}/{key}" for key in document}
    return set()


# What follows is in release 1's words, and stays so.
EVENING = "2026-01-12T19:10+01:00"
ROLLING = {
    "timezone": "Europe/Oslo",
    "slot_minutes": 60,
    "currency": "NOK",
    "tariff": {"a": 0.01, "b": 1, "c": 0.2},
}
CAR = {
    "kind": "ev", "name": "car", "arrive": "18:00", "depart": "07:00",
    "energy_kwh": 20, "max_kw": 7.4, "capacity_kwh": 60,
}  # fmt: skip
WASH = {
    "kind": "appliance", "name": "wash", "earliest": "20:00", "latest": "07:00", "minutes": 90, "power_kw": 2,
}  # fmt: skip
BATTERY = {
    "kind": "battery", "name": "battery", "capacity_kwh": 10, "initial_kwh": 5,
    "max_kw": 3, "efficiency": 0.95,
}  # fmt: skip
ROOM = {
    "kind": "thermal", "name": "room", "min_c": 19, "max_c": 22, "outdoor_c": 2,
    "loss_kw_per_c": 0.15, "capacity_kwh_per_c": 6, "max_kw": 3, "cop": 3,
}  # fmt: skip
FULL_HOME = {"id": "ash", "fixed_kwh": 0.4, "devices": [CAR, WASH, BATTERY, ROOM]}
PLAIN_HOME = {"id": "birch", "fixed_kwh": 0.6}


def write_prices(path, price_at_hour):
    """Market prices for the three days from `EVENING`'s."""
    rows = [
        f"2026-01-{day}T{hour:02}:00+01:00,{price_at_hour(hour)}"
        for day in (12, 13, 14)
        for hour in range(24)
    ]
    path.write_text("\n".join(["start,price", *rows]))
