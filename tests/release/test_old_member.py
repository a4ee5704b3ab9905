"""A member of an earlier release is refused, both ends say why, and each keeps to its safe share."""

import subprocess
import time

import pytest

from tests.helpers.release import PATIENCE_S, TODAY, edit_toml

pytestmark = pytest.mark.long

SETTINGS = '[community]\ntimezone = "UTC"\nslot_minutes = 60\n[community.tariff]\na = 0.01\nb = 1\nc = 0.2\n'
SUPPLY = '[community.supply]\nlimit_kw = 30\nmeter_reader = "{}"\n'
REASON = "cannot link with protocol 3; upgrade Peakshift for home 'old'"


def deployed(site, release, dialler, settings, *, tls):
    """Each home's file. Only the other one has an address, so only `dialler` dials."""
    rows = [f"{name},{'' if name == dialler else site.address()},{site.address()}" for name in ("old", "new")]
    (site.folder / "members.csv").write_text("\n".join(["id,address,api", *rows]))
    (site.folder / "settings.toml").write_text(settings)
    street = site.folder / "street"
    release.peakshift(
        "deploy", site.folder / "members.csv", "--settings", site.folder / "settings.toml", "--out", street
    )

    def adapt(file):
        file["trust_clock"] = True
        file["home"]["fixed_kwh"] = 0.3
        if not tls:
            del file["tls"]

    paths = {name: street / "homes" / name / "agent.toml" for name in ("old", "new")}
    for path in paths.values():
        edit_toml(path, adapt)
    return paths


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def assert_says_why(member, peer):
    until(lambda: REASON in (member.ask("/status")["links"][peer]["problem"] or ""))
    until(lambda: REASON in member.path.with_suffix(".log").read_text())
    line, environment = member.release.command_line("doctor", member.path), member.release.environment
    doctor = subprocess.run(line, env=environment, capture_output=True, text=True)
    assert doctor.returncode == 1 and REASON in " ".join(doctor.stdout.split()), doctor.stdout


@pytest.mark.parametrize("tls", [True, False], ids=["tls", "plain"])
@pytest.mark.parametrize("dialler", ["old", "new"])
def test_release_2_is_refused_and_the_meter_does_not_cross(site, release_2, dialler, tls):
    reader = "old" if tls == (dialler == "old") else "new"
    paths = deployed(site, release_2, dialler, SETTINGS + SUPPLY.format(reader), tls=tls)
    members = {"old": site.start(release_2, paths["old"]), "new": site.start(TODAY, paths["new"])}
    for name, peer in (("old", "new"), ("new", "old")):
        members[reader].ask("/api/readings", {"name": "street_kw", "value": 4})
        assert_says_why(members[name], peer)
    members[reader].ask("/api/readings", {"name": "street_kw", "value": 5})
    until(lambda: members[reader].ask("/status")["limit"]["state"] == "guarded")
    for name, member in members.items():
        status = member.ask("/status")
        assert status["homes"] <= 1 and (name == reader or status["limit"]["state"] == "fallback")
        member.stop()


@pytest.mark.parametrize("dialler", ["old", "new"])
def test_release_1_is_refused(site, release_1, dialler):
    paths = deployed(site, release_1, dialler, SETTINGS, tls=True)
    old, new = site.start(release_1, paths["old"]), site.start(TODAY, paths["new"])
    assert_says_why(old, "new")
    assert_says_why(new, "old")


@pytest.mark.parametrize("dialler", ["old", "new"])
def test_an_update_still_passes_to_and_from_release_2(site, release_2, dialler):
    paths = deployed(site, release_2, dialler, SETTINGS, tls=True)
    street, listener = site.folder / "street", {"old": "new", "new": "old"}[dialler]
    site.start(release_2 if listener == "old" else TODAY, paths[listener]).ask("/status")
    TODAY.peakshift("community", "renew", street, listener)
    subprocess.run(TODAY.command_line("community", "send", street), env=TODAY.environment)
    site.start(release_2 if dialler == "old" else TODAY, paths[dialler])
    until(lambda: "received the update" in paths[dialler].with_suffix(".log").read_text())
