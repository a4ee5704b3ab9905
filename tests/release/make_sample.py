"""Run an earlier release over a midnight, and keep all that it stored, with what it then shows.

    python -m tests.release.make_sample 2 tests/fixtures/release-2

It takes two minutes. The keys and tokens are made for the sample, and guard nothing.
"""

import json
import shutil
import sys
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tests.helpers.release import (
    BATTERY,
    CAR,
    ROOM,
    WASH,
    Site,
    agreed,
    edit_toml,
    stopped_at,
    unpack_release,
)

ROOT_IN_SAMPLE = "/srv/sample"
"""Stands for the sample's own folder, since an installed update names its price file in full."""
SPEED = 30
SETTINGS = """[community]
timezone = "UTC"
slot_minutes = 30
currency = "EUR"
tariff = { c = 0.1 }
prices = { source = "prices.csv", estimate = 0.5 }
[community.supply]
limit_kw = 20
meter = "shared"
export_price = 0.05
peak_price = 6
meter_reader = "ash"
[network]
tick_s = 0.05
dead_s = 300
grace_s = 600
"""
SHOWN = ("/api/view", "/api/home", "/api/history/bills.csv")


def hurried_from(moment):
    """Python that starts a process's clocks at this moment, and runs them `SPEED` times as fast."""
    return f"""
import selectors, time
time.time = lambda real=time.time: {moment.timestamp()} + (real() - {time.time()}) * {SPEED}
time.monotonic = lambda real=time.monotonic: real() * {SPEED}
wait = selectors.DefaultSelector.select
selectors.DefaultSelector.select = lambda self, timeout=None: wait(self, timeout and timeout / {SPEED})
"""


def deploy(site, release, midnight):
    hours = [midnight + timedelta(hours=hour) for hour in range(-24, 48)]
    rows = [f"{hour.isoformat()},{0.1 + hour.hour / 100:.2f}" for hour in hours]
    (site.folder / "prices.csv").write_text("\n".join(["start,price", *rows]))
    rows = [f"{name},{site.address()}" for name in ("ash", "birch")]
    (site.folder / "members.csv").write_text("\n".join(["id,address", *rows]))
    (site.folder / "settings.toml").write_text(SETTINGS)
    words = "deploy", site.folder / "members.csv", "--settings", site.folder / "settings.toml"
    release.peakshift(*words, "--out", site.folder / "street")
    paths = {}
    for name, devices in (("ash", [CAR, WASH, BATTERY]), ("birch", [])):
        host = shutil.copytree(site.folder / "street/homes" / name, site.folder / name)
        own = {
            "trust_clock": True,
            "api": {"listen": site.address(), "token_file": "token"},
            "home": {"id": name, "fixed_kwh": 0.4, "devices": devices},
        }
        paths[name] = host / "agent.toml"
        edit_toml(paths[name], lambda file, own=own: file.update(own))
    (site.folder / "settings.toml").write_text(SETTINGS.replace("limit_kw = 20", "limit_kw = 22"))
    release.peakshift(*words, "--out", site.folder / "street", "--effective", "now")
    rows = [f"{hour - timedelta(days=3):%F %R},0.6" for hour in hours]
    (site.folder / "birch/export.csv").write_text("\n".join(["start,import_kwh", *rows]))
    edit_toml(paths["birch"], lambda file: file.update(home={"id": "birch", "meter": {"file": "export.csv"}}))
    return paths


def live(site, release, paths, midnight):
    clock = hurried_from(midnight - timedelta(minutes=42))
    ash, birch = agents = [site.start(release, path, clock) for path in paths.values()]
    ash.ask("/api/home/changes", {"change": "edit", "device": "car", "fields": {"max_kw": 11}})
    ash.ask("/api/home/changes", {"change": "add", "device": "room", "fields": ROOM})
    birch.ask("/status")
    release.peakshift("community", "send", site.folder / "street", "--wait", 20)
    while datetime.fromisoformat(ash.ask("/api/view")["now"]) < midnight + timedelta(minutes=2):
        ash.ask("/api/readings", {"name": "street_kw", "value": 12.5})
        ash.ask("/api/readings", {"name": "load_kw", "value": 0.7})
        time.sleep(5 / SPEED)
    ash.ask("/api/readings", {"device": "car", "name": "plugged_in", "value": True})
    ash.ask("/api/wishes", {"wish": "charge", "energy_kwh": 31, "ready_by": "06:00"})
    ash.ask("/api/readings", {"device": "car", "name": "power_kw", "value": 3.5})
    ash.ask("/api/readings", {"device": "battery", "name": "charge_kwh", "value": 9})
    ash.ask("/api/wishes", {"wish": "reserve", "device": "battery", "percent": 30})
    ash.ask("/api/wishes", {"wish": "start", "device": "wash"})
    agreed(agents)
    now = datetime.fromisoformat(ash.ask("/api/view")["now"])
    for agent in agents:
        agent.stop()
    return now + timedelta(minutes=2)


def main(number, out):
    with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as made:
        release, site = unpack_release(number, Path(source)), Site(Path(made))
        midnight = datetime.fromisoformat(f"{datetime.now(UTC).date() + timedelta(days=2)}T00:00Z")
        try:
            paths = deploy(site, release, midnight)
            moment = live(site, release, paths, midnight)
            shutil.copytree(made, out, ignore=shutil.ignore_patterns("*.log"))
            alone = site.start(release, paths["ash"], stopped_at(moment.isoformat()))
            (out / "shown.json").write_text(json.dumps({route: alone.ask(route) for route in SHOWN}))
        finally:
            site.close()
        for path in filter(Path.is_file, out.rglob("*")):
            path.write_bytes(path.read_bytes().replace(made.encode(), ROOT_IN_SAMPLE.encode()))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
