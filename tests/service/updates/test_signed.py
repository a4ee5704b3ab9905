import operator
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from peakshift.errors import InputError
from peakshift_service.configuration.received import UpdateArrival
from peakshift_service.links import signatures
from peakshift_service.updates.signed import read_verified
from tests.helpers.shared import ROOT

SAMPLE = ROOT / "tests/fixtures/update-1"
DATA = (SAMPLE / "update.signed").read_bytes()
AUTHORITY = (SAMPLE / "authority.pem").read_bytes()


def test_the_first_format_still_opens():
    update = read_verified(DATA, AUTHORITY, "sample")
    assert update.members == list(update.parts) == list("acdef")
    assert "revision = 3" in update.common
    assert UpdateArrival.read(SAMPLE).serial == update.serial


def test_no_changed_or_missing_byte_goes_unnoticed(monkeypatch):
    monkeypatch.setattr("peakshift_service.updates.signed.in_child", operator.call)  # cheaper
    for place in range(len(DATA)):
        for damaged in (DATA[:place], DATA[:place] + bytes([DATA[place] ^ 4]) + DATA[place + 1 :]):
            with pytest.raises(InputError):
                read_verified(damaged, AUTHORITY, "sample")


def test_a_service_checks_a_signature_without_loading_the_library():
    code = (
        "import pathlib, sys; from peakshift_service.updates import signed, updater;"
        "from peakshift_service.links.signatures import in_child, is_genuine;"
        "data, pem = (pathlib.Path(sys.argv[1], name).read_bytes() for name in sys.argv[2:]);"
        "assert signed.read_verified(data, pem, '').serial;"
        "assert not in_child(is_genuine, pem, data, b'');"
        "assert 'cryptography' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, SAMPLE, "update.signed", "authority.pem"], check=True)


def test_it_checks_by_itself_if_no_process_can_start(monkeypatch):
    monkeypatch.setattr(signatures, "sys", SimpleNamespace(executable=os.devnull, modules={}))
    assert read_verified(DATA, AUTHORITY, "sample").serial
    assert not signatures.in_child(signatures.is_genuine, AUTHORITY, DATA, b"")
