"""A Raspberry Pi's software: the arm64 wheels, and an agent on Debian's arm64 Python under qemu-user."""

import asyncio
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from peakshift.study.scenario import parse_scenario
from tests.helpers.mosquitto import find_program
from tests.helpers.shared import ROOT
from tests.helpers.street_harness import fetch, make_street, nash_gap, until  # noqa: F401

pytestmark = pytest.mark.long

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
DEPENDENCIES = PROJECT["project"]["dependencies"]
EMULATED_PATIENCE_S = 600
CAR = {
    "kind": "ev",
    "name": "car",
    "arrive": "2026-01-12T18:00:00+00:00",
    "depart": "2026-01-13T07:00:00+00:00",
    "energy_kwh": 20,
    "max_kw": 7.4,
}
VAN = CAR | {"name": "van", "energy_kwh": 8}  # one car alone is planned without the solver


def pip_for_arm64(python, *words):
    """Run pip on the dependencies, with only the wheels that suit arm64 and glibc 2.36."""
    tags = ("2014", *(f"_2_{n}" for n in range(17, 37)))
    platforms = [f"--platform=manylinux{tag}_aarch64" for tag in tags]
    options = ["--quiet", "--only-binary=:all:", f"--python-version={python}", *platforms]
    subprocess.run([sys.executable, "-m", "pip", *words, *options, *DEPENDENCIES], check=True)


def unpack_arm64_python(state, root):
    """From the machine's own apt sources, but with a state of its own, so that nothing is installed."""
    for folder in ("lists/partial", "archives/partial"):
        (state / folder).mkdir(parents=True)
    (state / "status").touch()
    settings = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "Dir::State": state,
        "Dir::State::status": state / "status",
        "Dir::Cache": state,
    }
    apt = [find_program("apt-get"), *(f"-o{name}={value}" for name, value in settings.items())]
    subprocess.run([*apt, "update"])  # a source with nothing for arm64 may fail, and is not needed
    wanted = ["--yes", "--download-only", "--no-install-recommends", "python3.11", "libstdc++6"]
    done = subprocess.run([*apt, "install", *wanted], capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"apt cannot fetch Python 3.11 for arm64: {done.stderr.strip()}")
    for package in state.glob("archives/*.deb"):
        subprocess.run([find_program("dpkg"), "-x", package, root], check=True)


@pytest.fixture
def arm64_peakshift(tmp_path):
    """The `peakshift` command on arm64, and its environment."""
    qemu = shutil.which("qemu-aarch64-static") or find_program("qemu-aarch64")
    root, wheels = tmp_path / "root", tmp_path / "wheels"
    unpack_arm64_python(tmp_path / "apt", root)
    # Compiling the standard library takes far longer under emulation.
    subprocess.run([sys.executable, "-m", "compileall", "-q", root / "usr/lib/python3.11"], check=True)
    pip_for_arm64("3.11", "install", "--target", wheels)
    packages = PROJECT["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    path = [wheels, *((ROOT / package).parent for package in packages)]
    command = [qemu, "-L", root, root / "usr/bin/python3.11", "-S", "-m", "peakshift_tools"]
    return command, {"PYTHONPATH": os.pathsep.join(map(str, path))}


@pytest.mark.parametrize("python", ["3.11", "3.13"])
def test_every_dependency_has_an_arm64_wheel(tmp_path, python):
    """Raspberry Pi OS has Python 3.11 in Bookworm and 3.13 in Trixie."""
    pip_for_arm64(python, "download", "--dest", tmp_path)
    wheels = [path.name for path in tmp_path.iterdir()]
    assert len(wheels) >= len(DEPENDENCIES)
    assert all("aarch64" in name or name.endswith("-any.whl") for name in wheels)


async def test_an_agent_on_arm64_agrees_with_a_native_one(arm64_peakshift, make_street):  # noqa: F811
    command, environment = arm64_peakshift
    street = make_street(2)
    emulated, native = street.ids
    street.set_all("network", tick_s=0.05)
    street.files[emulated]["home"] = {"id": emulated, "fixed_kwh": 0.4, "devices": [CAR, VAN]}
    street.files[emulated]["api"]["listen"] = port = street.free_port()
    path = street.write(emulated)
    neighbour = await street.start(native)

    with subprocess.Popen([*command, "agent", path], env=environment) as child:
        try:
            async with asyncio.timeout(EMULATED_PATIENCE_S):
                plan = None
                while not (plan and plan["converged"] and plan["agreement"]["homes"] == 2):
                    await asyncio.sleep(0.2)
                    assert child.poll() is None, "the agent on arm64 has stopped"
                    machine = neighbour.machine
                    if machine and machine.state == "converged" and machine.agreement.homes == 2:
                        token = (path.parent / "service-state/token").read_text().strip()
                        _, plan = await fetch(f"http://127.0.0.1:{port}/plan", token)
            native_kwh, agreement = machine.plan.net_kwh, machine.agreement
            mapped = Path(f"/proc/{child.pid}/maps").read_text().splitlines()
            child.terminate()
            await until(lambda: child.poll() is not None)
        finally:
            child.kill()

    assert child.returncode == 0
    assert plan["agreement"]["id"] == agreement.id
    for library in ("numpy", "scipy", "piqp"):
        assert any(f"/{library}/" in line and line.endswith("aarch64-linux-gnu.so") for line in mapped)
    assert [sum(car["plan_kwh"]) for car in plan["devices"]] == pytest.approx([20, 8])
    terms = {key: street.files[native]["community"][key] for key in ("start", "slot_minutes", "tariff")}
    scenario = parse_scenario({"format": 1, **terms, "homes": [street.files[n]["home"] for n in street.ids]})
    gap = nash_gap(scenario, {emulated: plan["plan_kwh"], native: native_kwh})
    print("Nash gap", gap)
    assert gap <= 1e-4
