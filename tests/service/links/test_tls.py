import shutil
import ssl
import subprocess
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peakshift.errors import InputError, PeerError
from peakshift.fields import Fields
from peakshift.negotiation.machine import COORDINATOR
from peakshift_service.links.tls import Credentials, TlsFiles, read_identity, read_revoked_serials, read_tls
from peakshift_tools.membership.authority import PEM, Authority
from tests.helpers.certificates import revoking

DAY_S = 24 * 3600


@pytest.fixture
def authority():
    return Authority.create()


@pytest.fixture
def member(authority, tmp_path):
    folders = (tmp_path / str(number) for number in range(100))
    return lambda name, **options: Credentials(authority.equip(name, next(folders), **options), name)


def shake(server, client):
    """The certificates that the listener and the dialler see."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    dialler, listener = client.wrap_bio(down, up), server.wrap_bio(up, down, server_side=True)
    for end in (dialler, listener) * 2:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    return listener.getpeercert(), dialler.getpeercert()


def trusting_client(files=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if files:
        context.load_cert_chain(files.certificate, files.key)
    return context


@pytest.mark.parametrize(
    "name", ["home-1", "a/b+#", "Ø" * 64, "家" * 64, "%41", " x ", "coordinator", "peakshift:coordinator"]
)
def test_each_end_learns_the_others_exact_id(member, name):
    listener, dialler = member(COORDINATOR), member(name)
    seen_by_listener, seen_by_dialler = shake(listener.server_context, dialler.client_context)
    assert listener.identify(seen_by_listener).id == name
    assert dialler.identify(seen_by_dialler).id == COORDINATOR


@pytest.mark.parametrize(
    "uris",
    [
        [],
        ["peakshift:home:"],
        ["peakshift:home:%0A"],
        ["peakshift:home:%61"],
        ["a"],
        ["peakshift:home:a"] * 2,
    ],
)
def test_a_certificate_must_name_exactly_one_member(uris):
    with pytest.raises(PeerError, match="one member"):
        read_identity({"subjectAltName": [("URI", uri) for uri in uris]})


def test_missing_foreign_and_expired_certificates_are_refused(member, tmp_path):
    server = member("a").server_context
    with pytest.raises(ssl.SSLError, match="PEER_DID_NOT_RETURN_A_CERTIFICATE"):
        shake(server, trusting_client())
    with pytest.raises(ssl.SSLError, match="unable to get local issuer"):
        shake(server, trusting_client(Authority.create().equip("b", tmp_path / "foreign")))
    with pytest.raises(ssl.SSLError, match="certificate has expired"):
        shake(server, member("b", days=-1).client_context)


def test_older_tls_is_refused(member):
    client = trusting_client(member("b").files)
    client.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(ssl.SSLError, match="UNSUPPORTED_PROTOCOL"):
        shake(member("a").server_context, client)


def test_a_new_revocation_list_reaches_the_listener_the_dialler_and_open_links(authority, member):
    home, leaver, other = member("a"), member("b"), member("c")
    listening = home.server_context
    link = home.identify(shake(listening, leaver.client_context)[0])
    assert not home.reload() and home.refusal(link) is None

    home.files.revoked.write_bytes(revoking(authority, leaver.files))
    assert home.reload()
    assert "revoked" in home.refusal(link)
    with pytest.raises(ssl.SSLError, match="certificate revoked"):
        shake(listening, leaver.client_context)
    with pytest.raises(ssl.SSLError, match="certificate revoked"):
        shake(leaver.server_context, home.client_context)
    assert home.identify(shake(listening, other.client_context)[0]).id == "c"


def test_an_open_link_ends_when_its_certificate_does(member):
    home, peer = member("a"), member("b", days=1).identity
    assert home.refusal(peer) is None
    assert "expired" in home.refusal(peer, time.time() + 2 * DAY_S)


def test_a_renewed_certificate_is_served_and_a_half_copied_one_is_not(member):
    home, renewed, peer = member("a", days=-1), member("a"), member("b")
    listening, old = home.server_context, home.identity
    shutil.copy(renewed.files.certificate, home.files.certificate)
    with pytest.raises(InputError, match="is not the key of"):
        home.reload()
    assert not home.reload() and home.identity == old
    shutil.copy(renewed.files.key, home.files.key)
    assert home.reload()
    assert peer.identify(shake(listening, peer.client_context)[1]) == renewed.identity


def test_the_api_needs_no_certificate_and_follows_a_renewal(member):
    home, renewed, peer = member("a"), member("a"), member("b")
    listening = home.api_context
    assert shake(listening, trusting_client())[0] is None
    shutil.copytree(renewed.files.key.parent, home.files.key.parent, dirs_exist_ok=True)
    assert home.reload()
    assert peer.identify(shake(listening, peer.client_context)[1]) == renewed.identity


def test_own_troubles_are_warnings(authority, member):
    home = member("a")
    assert home.warning() is None
    assert home.warning(time.time() - 300 * DAY_S) is None
    assert "set the clock" in home.warning(0)
    assert "expires on" in member("a", days=10).warning()
    assert "expired on" in member("a", days=-10).warning()
    home.files.revoked.write_bytes(revoking(authority, home.files))
    assert "revoked" in Credentials(home.files).warning()


@pytest.mark.parametrize("field", ["authority", "certificate", "key", "revoked"])
@pytest.mark.parametrize("fault", ["missing", "empty", "cut", "garbled", "foreign"])
def test_a_bad_file_is_named(member, tmp_path, field, fault):
    files = member("a").files
    path = getattr(files, field)
    data = path.read_bytes()
    foreign = getattr(Authority.create().equip("a", tmp_path / "foreign"), field).read_bytes()
    path.unlink()
    if fault != "missing":
        faults = {"empty": b"", "cut": data[:100], "garbled": data[:40] + data[60:], "foreign": foreign}
        path.write_bytes(faults[fault])
    with pytest.raises(InputError) as caught:
        Credentials(files)
    assert str(path) in str(caught.value)


def test_files_saved_on_windows_load(member):
    files = member("a").files
    for path in (files.authority, files.certificate, files.key, files.revoked):
        path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    assert Credentials(files).identity.id == "a"


def test_another_members_certificate_is_refused(member):
    with pytest.raises(InputError, match="belongs to home 'a', not to the coordinator"):
        Credentials(member("a").files, COORDINATOR)


def test_a_revocation_list_cannot_bring_in_an_authority(member):
    files = member("a").files
    files.revoked.write_bytes(files.revoked.read_bytes() + Authority.create().certificate.public_bytes(PEM))
    with pytest.raises(InputError, match="not one whole PEM revocation list"):
        Credentials(files)


@given(st.sets(st.integers(1, 2**159 - 1), max_size=30))
def test_serials_read_back(tmp_path_factory, serials):
    path = tmp_path_factory.getbasetemp() / "revoked.pem"
    path.write_bytes(Authority.create().revocation_list(dict.fromkeys(serials, datetime.now(UTC))))
    assert read_revoked_serials(path) == serials


def test_the_table_has_defaults_and_refuses_misspellings(tmp_path):
    assert read_tls(Fields({}, "tls"), tmp_path) == TlsFiles.in_folder(tmp_path)
    assert read_tls(Fields({"key": "k/own.pem"}, "tls"), tmp_path).key == tmp_path / "k/own.pem"
    with pytest.raises(InputError, match="write 'certificate'"):
        read_tls(Fields({"certifcate": "c.pem"}, "tls"), tmp_path)


def test_loading_needs_no_cryptography(member):
    script = (
        "import pathlib, sys; from peakshift_service.links import tls;"
        "tls.Credentials(tls.TlsFiles.in_folder(pathlib.Path(sys.argv[1])));"
        "sys.exit('cryptography' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, member("a").files.key.parent]).returncode == 0
