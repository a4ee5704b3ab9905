import asyncio
import base64
import json
import re
import shutil
import subprocess
import sys
import tomllib
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from random import Random

import jsonschema
import kubernetes_validate
import pytest
import yaml

from peakshift_agent.config import read_agent_config
from peakshift_tools.deployment import containers
from peakshift_tools.deployment.record import read_deployment
from tests.helpers.deploy_files import DEPLOY, image_command, image_environment, image_steps, unit_setting
from tests.helpers.deployed import contents, deploy_on_loopback, edit, peakshift, running, service_files
from tests.helpers.shared import ROOT

MODES = {"with-coordinator": "coordinator", "without-coordinator": "gossip"}


def generate(folder, target, mode, members=DEPLOY / "members.csv"):
    words = ("--settings", DEPLOY / "settings.toml", "--target", target, "--mode", mode)
    assert peakshift("deploy", members, "--out", folder / "street", *words) == 0
    return folder / "street"


def odd_street(folder, target, mode):
    (folder / "odd.csv").write_text("\n".join(["id", "${HOME}", "a/b+#", "no", "y", "007", "x" * 64]))
    return generate(folder, target, mode, folder / "odd.csv")


def needs(program):
    if shutil.which(program) is None:
        pytest.skip(f"{program} is not installed")


@pytest.mark.parametrize("variant", MODES)
def test_the_examples_are_what_deploy_writes(tmp_path, variant):
    street = generate(tmp_path / "k", "kubernetes", MODES[variant])
    assert contents(DEPLOY / "kubernetes" / variant) == {
        path.name: path.read_bytes() for path in street.glob("*.yaml")
    }
    deployment = read_deployment(generate(tmp_path / "c", "compose", MODES[variant]))
    assert contents(DEPLOY / "compose" / variant) == containers.compose_files(
        deployment, containers.IMAGE_USER
    )


@pytest.mark.parametrize("mode", MODES.values())
def test_compose_passes_its_schema_and_fits_the_folders(tmp_path, mode):
    street = odd_street(tmp_path, "compose", mode)
    schema = json.loads((files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json").read_bytes())
    document = yaml.safe_load((street / "compose.yaml").read_text())
    jsonschema.validate(document, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"services": {"a": {"imag": "x"}}}, schema)
    services = document["services"]
    assert (
        len(services) == len({each["ports"][0] for each in services.values()}) == len(service_files(street))
    )
    for service in services.values():
        folder, user = street / service["volumes"][0].split(":")[0], int(service["user"].split(":")[0])
        assert user != 0 and {path.stat().st_uid for path in (folder, *folder.iterdir())} == {user}
        if service["command"][0] == "agent":
            assert service["command"] == image_command()[1:]
            assert {each.host for each in read_agent_config(folder / "agent.toml").addresses.values()} <= set(
                services
            )


@pytest.mark.parametrize("mode", MODES.values())
def test_kubernetes_passes_its_schemas_and_fits_the_folders(tmp_path, mode):
    street = odd_street(tmp_path, "kubernetes", mode)
    service, *sets = yaml.safe_load_all((street / "kubernetes.yaml").read_text())
    for document in (service, *sets):
        kubernetes_validate.validate(document, "1.32", strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(
            sets[0] | {"spec": sets[0]["spec"] | {"replica": 1}}, "1.32", strict=True
        )
    hosts = {f"{each['metadata']['name']}-0.{service['metadata']['name']}" for each in sets}
    assert (
        len(hosts) == len(service_files(street)) and max(len(each["metadata"]["name"]) for each in sets) <= 52
    )
    for path in street.glob("homes/*/agent.toml"):
        config = read_agent_config(path)
        assert {each.host for each in config.addresses.values()} <= hosts and config.api.https


def test_each_pod_mounts_a_secret_with_only_its_own_folder(tmp_path):
    needs("kubectl")
    needs("unshare")
    if subprocess.run(["unshare", "--net", "true"]).returncode:
        pytest.skip("kubectl cannot be kept from this machine's cluster")
    street = odd_street(tmp_path, "kubernetes", "coordinator")
    built = subprocess.run(
        ["unshare", "--net", "kubectl", "kustomize", street], capture_output=True, check=True
    )
    documents = list(yaml.safe_load_all(built.stdout))
    secrets = {each["metadata"]["name"]: each for each in documents if each["kind"] == "Secret"}
    sets = {each["metadata"]["name"]: each for each in documents if each["kind"] == "StatefulSet"}
    for folder in (path.parent for path in service_files(street)):
        (volume,) = sets[folder.name]["spec"]["template"]["spec"]["volumes"]
        secret = secrets[volume["secret"]["secretName"]]
        kubernetes_validate.validate(secret, "1.32", strict=True)
        assert {name: base64.b64decode(data) for name, data in secret["data"].items()} == contents(folder)


def secret_of(street, label):
    """The Secret's files as Kustomize would read them."""
    secrets = yaml.safe_load((street / "kustomization.yaml").read_text())["secretGenerator"]
    (entries,) = (each["files"] for each in secrets if each["name"] == f"peakshift-{label}")
    pairs = [entry.rpartition("=") for entry in entries]
    return {key or path.rpartition("/")[2]: (street / path).read_bytes() for key, _, path in pairs}


def test_files_added_to_a_secret_or_its_folder_stay_and_a_years_export_fits(tmp_path, capsys):
    street = generate(tmp_path, "kubernetes", "gossip")
    first, second = sorted(street.glob("homes/*"))[:2]
    start = datetime(2025, 1, 1, tzinfo=UTC)
    times = (start + timedelta(minutes=15 * count) for count in range(365 * 96))
    rng = Random(1)
    rows = "".join(f"{time.isoformat()},{rng.random():.3f}\n" for time in times)
    (first / "meter.csv").write_text("time,import_kwh\n" + rows)
    assert (first / "meter.csv").stat().st_size > 1 << 20
    (street / "elsewhere.csv").write_text("mine")
    token = f"  - homes/{second.name}/token\n"
    edit(street / "kustomization.yaml", token, token + "  - meter.csv=elsewhere.csv\n")

    for unchanged in (False, True):
        capsys.readouterr()
        generate(tmp_path, "kubernetes", "gossip")
        said = capsys.readouterr().out
        assert ("Nothing has changed" in said, "--server-side" in said) == (unchanged, not unchanged)
        assert secret_of(street, second.name)["meter.csv"] == b"mine"
    secret = secret_of(street, first.name)
    assert sum(map(len, secret.values())) < 1 << 20
    (tmp_path / "meter.csv").write_bytes(secret["meter.csv"])
    assert peakshift("meter", tmp_path / "meter.csv", "--timezone", "UTC") == 0
    packed = capsys.readouterr().out
    (tmp_path / "meter.csv").write_bytes((first / "meter.csv").read_bytes())
    assert peakshift("meter", tmp_path / "meter.csv", "--timezone", "UTC") == 0
    assert capsys.readouterr().out == packed


@pytest.mark.parametrize(("name", "size"), [("my meter.csv", 1), ("meter.csv", 1 << 20)])
def test_a_file_that_no_secret_can_hold_is_named(tmp_path, capsys, name, size):
    street = generate(tmp_path, "kubernetes", "gossip")
    (min(street.glob("homes/*")) / name).write_bytes(Random(1).randbytes(size))
    before = contents(street)
    assert peakshift("deploy", DEPLOY / "members.csv", "--out", street, "--gap", 0.01) == 2
    assert name in capsys.readouterr().err and contents(street) == before


@pytest.mark.parametrize("kind", ["agent", "coordinator"])
def test_the_unit_may_read_the_clocks_state_and_not_set_it(kind):
    needs("systemd-analyze")

    def calls(name):
        if not name.startswith("@"):
            return {name}
        listed = subprocess.run(["systemd-analyze", "syscall-filter", name], capture_output=True, text=True)
        names = [line.strip() for line in listed.stdout.splitlines()[1:]]
        return set().union(*(calls(each) for each in names if each and not each.startswith("#")))

    allowed = set()
    for line in (DEPLOY / f"systemd/peakshift-{kind}.service").read_text().splitlines():
        key, _, value = line.partition("=")
        assert key != "ProtectClock"
        if key == "SystemCallFilter":
            named = set().union(*map(calls, value.lstrip("~").split()))
            allowed = allowed - named if value.startswith("~") else allowed | named
    assert allowed & calls("@clock") == {"adjtimex", "clock_adjtime", "clock_adjtime64"}
    assert "prlimit64" in allowed and unit_setting(kind, "CapabilityBoundingSet") == ""


def test_with_its_drop_in_a_unit_reaches_serial_ports_and_no_other_device(tmp_path):
    needs("systemd-analyze")
    parts = (DEPLOY / "systemd" / name for name in ("peakshift-agent.service", "serial-port.conf"))
    (unit := tmp_path / "joined.service").write_text("".join(part.read_text() for part in parts))
    rating = ["systemd-analyze", "security", "--offline=true", "--json=short", unit]
    found = json.loads(subprocess.run(rating, capture_output=True, check=True).stdout)
    said = {each["json_field"]: each["description"] for each in found}
    assert (
        "access to hardware devices" in said["PrivateDevices"] and "runs with" in said["SupplementaryGroups"]
    )
    assert set(re.findall(r"(\S+):rw", said["DeviceAllow"])) == {
        f"char-tty{x}" for x in ("USB", "ACM", "AMA", "S")
    }


def test_someone_elses_compose_file_is_not_replaced(tmp_path, capsys):
    (tmp_path / "compose.yaml").write_text("services: {}")
    words = ("--settings", DEPLOY / "settings.toml", "--target", "compose")
    assert peakshift("deploy", DEPLOY / "members.csv", "--out", tmp_path, *words) == 2
    assert contents(tmp_path) == {"compose.yaml": b"services: {}"}


@pytest.mark.parametrize("kind", ["agent", "coordinator"])
def test_the_unit_passes_systemds_checks(tmp_path, kind):
    needs("systemd-analyze")
    # systemd checks that the program exists, so the unit is judged in a root that has it.
    unit = f"peakshift-{kind}.service"
    shutil.copytree("/lib/systemd/system", tmp_path / "usr/lib/systemd/system", symlinks=True)
    for program in (unit_setting(kind, key).split()[0] for key in ("ExecStart", "ExecReload")):
        (tmp_path / program[1:]).parent.mkdir(parents=True)
        shutil.copy(shutil.which("true"), tmp_path / program[1:])
    shutil.copy(DEPLOY / "systemd" / unit, tmp_path / "usr/lib/systemd/system")
    done = subprocess.run(
        ["systemd-analyze", "verify", f"--root={tmp_path}", "--recursive-errors=no", unit],
        capture_output=True,
    )
    assert done.returncode == 0 and unit.encode() not in done.stderr, done.stderr
    rating = ["systemd-analyze", "security", "--offline=true", "--threshold=15", DEPLOY / "systemd" / unit]
    assert subprocess.run(rating, capture_output=True).returncode == 0
    assert f"u {unit_setting(kind, 'User')} " in (DEPLOY / "systemd/peakshift.sysusers.conf").read_text()


def test_the_image_and_the_generated_files_agree():
    assert image_steps("USER") == [f"{containers.IMAGE_USER}:{containers.IMAGE_USER}"]
    assert json.loads(image_steps("VOLUME")[0]) == [image_environment()["STATE_DIRECTORY"]]
    assert image_command()[1:] == unit_setting("agent", "ExecStart").split()[1:]


async def test_the_health_check_tells_a_running_service_from_a_stopped_one(tmp_path):
    async def status(path):
        process = await asyncio.create_subprocess_exec(
            sys.executable, DEPLOY / "container/healthcheck.py", path.parent
        )
        return await process.wait()

    paths = service_files(deploy_on_loopback(tmp_path, "a", coordinator=True))
    async with running(*paths):
        assert [await status(path) for path in paths] == [0, 0]
    assert [await status(path) for path in paths] == [1, 1]


def test_the_manual_and_the_metadata_promise_the_same_pythons():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    first, beyond = re.fullmatch(r">=3\.(\d+),<3\.(\d+)", project["requires-python"]).groups()
    for page in ("README.md", "docs/deployment.md"):
        assert f"Python 3.{first} to 3.{int(beyond) - 1}" in " ".join((ROOT / page).read_text().split())
    tested = [each.rpartition(" ")[2] for each in project["classifiers"]]
    assert all(step.startswith(tuple(f"python:{each}-" for each in tested)) for step in image_steps("FROM"))
