import json
import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peakshift.fields import is_name
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.links.tls import Credentials, TlsFiles
from peakshift_tools.cli import main
from peakshift_tools.membership import register as register_module
from peakshift_tools.membership.labels import choose_labels
from peakshift_tools.membership.register import read_register


@pytest.fixture
def root(tmp_path):
    assert main(["community", "create", str(tmp_path / "street")]) == 0
    return tmp_path / "street"


def community(action, root, *words):
    return main(["community", action, str(root), *words])


def credentials(root, name):
    return Credentials(TlsFiles.in_folder(read_register(root).folder(name)), name)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_enrolled_members_get_working_files_and_private_keys(root):
    assert community("enrol", root, "a", "--coordinator") == 0
    assert credentials(root, "a").warning() is None
    assert credentials(root, COORDINATOR).identity.id == COORDINATOR
    secret = [root / "authority", root / "homes/a", *root.rglob("key.pem"), *root.rglob("token")]
    assert len(secret) == 7 and all(path.stat().st_mode & 0o077 == 0 for path in secret)


def test_odd_ids_stay_inside_and_apart(root):
    ids = ["..", ".", "a/b+#", "A", "a", "/etc/x", "家", "coordinator", "NUL", "7", "=1+1", "x" * 64]
    assert community("enrol", root, *ids) == 0
    assert [credentials(root, name).identity.id for name in ids] == ids
    assert len(list((root / "homes").iterdir())) == len(ids)
    assert [path.name for path in root.parent.iterdir()] == ["street"]


@given(st.lists(st.text("aA1-./ é家", min_size=1, max_size=64).filter(is_name), unique=True))
def test_labels_are_distinct_host_names(ids):
    labels = choose_labels(ids).values()
    assert len(set(labels)) == len(ids)
    assert all(re.fullmatch("[a-z]([a-z0-9-]{0,46}[a-z0-9])?", label) for label in labels)


def test_a_label_keeps_every_letter_of_a_name():
    labels = choose_labels(["Søren Kjær", "Jürgen Weiß", "Łukasz"])
    assert list(labels.values()) == ["soren-kjaer", "jurgen-weiss", "lukasz"]


def test_renewing_changes_only_the_certificate_and_needs_no_key(root, capsys):
    community("enrol", root, "a", "b", "--days", "3")
    community("list", root)
    assert capsys.readouterr().out.count("renew now") == 2
    (root / "homes/b/key.pem").unlink()
    before = contents(root / "homes")
    assert community("renew", root, "--all") == 0
    after = contents(root / "homes")
    assert {path.name for path in after if before.get(path) != after[path]} == {"certificate.pem"}
    assert credentials(root, "a").warning() is None


def test_revoking_covers_every_certificate_that_a_member_had(root):
    community("enrol", root, "a", "b")
    first = credentials(root, "b").identity
    community("renew", root, "b")
    second = credentials(root, "b").identity
    assert first != second and credentials(root, "a").refusal(first) is None
    assert community("revoke", root, "b") == 0
    assert all("revoked" in credentials(root, "a").refusal(each) for each in (first, second))


def test_a_revoked_homes_token_is_replaced_although_its_key_was_handed_over(root):
    community("enrol", root, "a")
    before = (root / "homes/a/token").read_text()
    (root / "homes/a/key.pem").unlink()
    assert community("revoke", root, "a") == community("enrol", root, "a") == 0
    assert (root / "homes/a/token").read_text() != before


def test_enrolling_again_gives_a_new_key_and_token_and_keeps_the_old(root):
    community("enrol", root, "a", "b")
    old, secrets = credentials(root, "b").identity, [root / "homes/b/key.pem", root / "homes/b/token"]
    before = {path.read_bytes() for path in secrets}
    community("revoke", root, "b")
    assert community("enrol", root, "b") == 0
    assert before.isdisjoint(path.read_bytes() for path in secrets)
    assert set(contents(root / "authority/retired").values()) == before
    other = credentials(root, "a")
    assert other.refusal(old) and not other.refusal(credentials(root, "b").identity)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["create"], "already holds a community"),
        (["enrol", "new", "home-a"], "already enrolled"),
        (["enrol", ""], "printable characters"),
        (["enrol", "new", "a\nb"], "printable characters"),
        (["enrol", "new", "--days", "0"], "--days"),
        (["renew"], "names no member"),
        (["renew"], "or --all"),
        (["renew", "gone"], "has been revoked"),
        (["revoke", "home-a", "home-aa"], "write 'home-a'"),
        (["revoke", "--coordinator"], "enrol it first"),
    ],
)
def test_a_mistake_changes_nothing(root, capsys, words, message):
    community("enrol", root, "home-a", "gone")
    community("revoke", root, "gone")
    before = contents(root)
    assert community(words[0], root, *words[1:]) == 2
    assert message in capsys.readouterr().err
    assert contents(root) == before


@pytest.mark.parametrize("name", ["key.pem", "register.json"])
@pytest.mark.parametrize("size", [0, 100, None])
def test_a_damaged_authority_is_reported_and_never_replaced(root, capsys, name, size):
    path = root / "authority" / name
    path.unlink() if size is None else path.write_bytes(path.read_bytes()[:size])
    before = contents(root)
    assert community("enrol", root, "a") == community("create", root) == 2
    assert str(root) in capsys.readouterr().err and contents(root) == before


def test_a_label_in_the_register_cannot_lead_outside(root, capsys):
    community("enrol", root, "a")
    path = root / "authority/register.json"
    document = json.loads(path.read_text())
    document["members"][0]["label"] = "../../x"
    path.write_text(json.dumps(document))
    assert community("renew", root, "a") == 2
    assert "is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("writes", range(7))
def test_an_interrupted_enrolment_can_be_finished(root, monkeypatch, writes):
    write, left = register_module.write_if_changed, iter(range(writes))

    def interrupted(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(register_module, "write_if_changed", interrupted)
        assert community("enrol", root, "a") == 130
    assert community("enrol", root, "a") == 0 or community("renew", root, "a") == 0
    assert credentials(root, "a").warning() is None and (root / "homes/a/token").exists()


def test_commands_at_once_lose_no_member(root):
    command = [sys.executable, "-m", "peakshift_tools", "community", "enrol", root]
    processes = [subprocess.Popen([*command, name]) for name in "abc"]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert sorted(read_register(root).enrolled) == ["a", "b", "c"]
