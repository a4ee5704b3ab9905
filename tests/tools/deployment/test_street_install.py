"""A ten-home street as it is really installed: the wheel in /opt, a folder in /etc, an unprivileged user.

Each host has its own network and its own mounts, so this machine's own /opt and /etc stay as they are.
"""

import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers.deploy_files import (
    DEPLOY,
    image_command,
    image_environment,
    image_health_check,
    image_steps,
    unit_setting,
)
from tests.helpers.deployed import contents, edit, scenario_of
from tests.helpers.namespaces import local_network
from tests.helpers.shared import ROOT, referee

pytestmark = pytest.mark.long

USER = 10001
AS_USER = f"setpriv --reuid {USER} --regid {USER} --clear-groups --no-new-privs env -i"
PEAKSHIFT = "/opt/peakshift/bin/peakshift"


def mounted(mounts, command):
    return ["unshare", "--mount", "sh", "-ec", "; ".join([*mounts, command])]


def bind(source, target):
    return shlex.join(["mount", "--rbind", str(source), str(target)])


def add_to_opt(opt):
    """What this machine has in /opt stays in sight, since Python or pip's settings may be there."""
    others = [path for path in Path("/opt").glob("*") if path.is_dir() and path.name != "peakshift"]
    for path in others:
        (opt / path.name).mkdir(exist_ok=True)
    return [*(bind(path, opt / path.name) for path in others), bind(opt, "/opt")]


@pytest.fixture(scope="module")
def opt(tmp_path_factory):
    """The result of the image's own build step, on the files that .dockerignore lets through."""
    referee()
    if not shutil.which("setpriv") or subprocess.run(["unshare", "--mount", "true"]).returncode:
        pytest.skip("mount namespaces cannot be made here")
    usable = "import sys, venv; sys.exit(sys.version_info < (3, 11))"
    candidates = [Path(sys.executable).resolve(), "/usr/bin/python3"]
    pythons = [p for p in candidates if not subprocess.run([*AS_USER.split(), p, "-c", usable]).returncode]
    if not pythons:
        pytest.skip("there is no Python 3.11 that an unprivileged user may run")
    opt, source, tools = (tmp_path_factory.mktemp(name) for name in ("opt", "source", "tools"))
    opt.chmod(0o755)
    for line in (ROOT / ".dockerignore").read_text().splitlines():
        if line.startswith("!") and (path := ROOT / line[1:]).exists():
            (source / line[1:]).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if path.is_dir() else shutil.copy)(path, source / line[1:])
    for name, command in (("python", pythons[0]), ("pip", f"{sys.executable} -m pip")):
        (tools / name).write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (tools / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tools}:{os.environ['PATH']}"}
    subprocess.run(mounted(add_to_opt(opt), image_steps("RUN")[0]), cwd=source, env=environment, check=True)
    shutil.copy(DEPLOY / "container/healthcheck.py", opt / "peakshift")
    return opt


def test_the_trimmed_install_still_plans_devices_and_draws(opt, tmp_path):
    commands = [
        f"{PEAKSHIFT} scenario street --homes 6 --out street.json",
        f"{PEAKSHIFT} simulate street.json --report report.html",
    ]
    subprocess.run(mounted(add_to_opt(opt), " && ".join(commands)), cwd=tmp_path, check=True)
    assert "Plotly" in (tmp_path / "report.html").read_text()


class Host:
    """One member's machine, which holds a copy of its folder and nothing else of the street."""

    def __init__(self, lan, name, folder, opt, root, *, by_unit):
        self.lan, self.name, self.folder = lan, name, folder
        kind = "coordinator" if name == "coordinator" else "agent"
        if by_unit:
            self.command = unit_setting(kind, "ExecStart").split()
            state = f"/var/lib/{unit_setting(kind, 'StateDirectory')}"
            self.environment = {
                "STATE_DIRECTORY": state,
                "NOTIFY_SOCKET": "/var/lib/notify",
                "WATCHDOG_USEC": 10**7,
            }
        else:
            self.command, self.environment = image_command(), image_environment()
        self.settings = root / "etc" / Path(self.command[-1]).parent.name
        self.state = root / "lib" / Path(self.environment["STATE_DIRECTORY"]).name
        self.settings.mkdir(0o750, parents=True)
        self.state.mkdir(0o700, parents=True)
        os.chown(self.settings, 0, USER)
        os.chown(self.state, USER, USER)
        self.receive(*(path.name for path in folder.iterdir()))
        self.mounts = [*add_to_opt(opt), bind(root / "lib", "/var/lib"), bind(root / "etc", "/etc"), "cd /"]
        self.notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        handle = os.open(root / "lib", os.O_RDONLY)
        self.notices.bind(f"/proc/self/fd/{handle}/notify")  # the real path may be too long for a socket
        os.close(handle)
        (root / "lib/notify").chmod(0o666)

    def receive(self, *names):
        sources = [self.folder / name for name in names]
        subprocess.run(["install", "-m", "640", "-g", str(USER), *sources, self.settings], check=True)

    def as_service(self, command):
        variables = [f"{key}={value}" for key, value in self.environment.items()]
        return mounted(self.mounts, f"exec {AS_USER} {shlex.join([*variables, *command])}")

    def start(self):
        self.process = self.lan.start(self.name, *self.as_service(self.command))
        return self

    def check(self, *command):
        done = self.lan.run(self.name, *self.as_service(command))
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("coordinator", [False, True], ids=["gossip", "coordinator"])
def test_ten_homes_agree_and_again_after_one_joins_and_one_leaves(opt, tmp_path, coordinator):
    everyone = scenario_of([f"home-{number}" for number in range(1, 12)])
    street, undialled = tmp_path / "street", {"home-2", "home-5", "home-8"}
    with local_network(tmp_path) as lan:
        lan.add("organiser")
        addresses = {home["id"]: lan.add(home["id"]) for home in everyone["homes"]}

        def organiser(*words):
            command = shlex.join([PEAKSHIFT, *map(str, words)])
            done = lan.run(
                "organiser", *mounted([*add_to_opt(opt), f"cd {shlex.quote(str(tmp_path))}"], command)
            )
            assert done.returncode == 0, done.stderr + lan.logs()

        def deploy(left_out, *words):
            scenario = everyone | {"homes": [home for home in everyone["homes"] if home["id"] != left_out]}
            (tmp_path / "scenario.json").write_text(json.dumps(scenario))
            rows = [f"{name},{'' if name in undialled else at},{at}" for name, at in addresses.items()]
            (tmp_path / "members.csv").write_text("\n".join(["id,address,api", *rows]))
            organiser("deploy", "scenario.json", "--addresses", "members.csv", "--out", "street", *words)
            return scenario

        def install(name):
            folder = street / name if name == "coordinator" else street / "homes" / name
            by_unit = name[-1] not in "02468"
            return Host(lan, name, folder, opt, tmp_path / "hosts" / name, by_unit=by_unit).start()

        def assert_the_referee_passes(scenario):
            organiser("collect", "street", "--wait", 180, "--out", "result.json")
            result = json.loads((tmp_path / "result.json").read_text())
            verdict = referee().judge(scenario, result)
            print(result["mode"], result["rounds"], verdict)
            assert referee().passes(verdict, 1e-4) and verdict["homes"] == 10
            assert result["mode"] == ("coordinator" if coordinator else "gossip")

        first = deploy("home-11", *(["--coordinator", lan.add("coordinator")] if coordinator else []))
        names = ["coordinator"] * coordinator + [home["id"] for home in first["homes"]]
        hosts = {name: install(name) for name in names}
        assert_the_referee_passes(first)
        hosts["home-4"].check(*image_health_check())
        assert b"READY=1" in hosts["home-1"].notices.recv(4096)
        edit(hosts["home-1"].settings / "agent.toml", "[home]", "# Our own note.\n[home]")

        leaver = hosts.pop("home-3")
        before = {name: contents(host.settings) for name, host in hosts.items()}
        second = deploy("home-3", "--remove", "--effective", "30s")
        for host in hosts.values():
            host.receive("community.toml", "revoked.pem")
        hosts["home-11"] = install("home-11")
        assert_the_referee_passes(second)

        for name, files in before.items():
            after = contents(hosts[name].settings)
            assert {file for file in after if after[file] != files[file]} == {"community.toml", "revoked.pem"}
        assert leaver.process.poll() is None, "the removed home must be shut out while it still tries"
        for name in ("home-2", "home-11"):
            hosts[name].check(PEAKSHIFT, "doctor", "/etc/peakshift/agent.toml")
        assert b"WATCHDOG=1" in hosts["home-1"].notices.recv(4096) + hosts["home-1"].notices.recv(4096)
        for name, host in hosts.items():
            assert host.process.poll() is None, f"{name} did not run throughout"
            host.process.terminate()
        assert {host.process.wait(60) for host in hosts.values()} == {0}
        assert all(
            (host.state / "store/plan/current.json").exists()
            for name, host in hosts.items()
            if name != "coordinator"
        )
        assert "Traceback" not in lan.logs()
