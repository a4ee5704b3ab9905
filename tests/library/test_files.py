import os
import stat

import pytest

from peakshift import files
from peakshift.errors import InputError
from peakshift.fields import Fields


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_toml_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "home.toml").write_bytes('id = "Åse"\r\nkw = 7.4\r\n'.encode(encoding))
    assert files.read_toml(tmp_path / "home.toml") == {"id": "Åse", "kw": 7.4}


def test_a_legacy_code_page_is_refused_by_line():
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        files.parse_json('{\n"id": "Åse"}'.encode("cp1252"), "file")


@pytest.mark.parametrize("data", [b"[" * 100_000, b"1" * 5000])
def test_absurd_json_is_a_users_mistake(data):
    with pytest.raises(InputError, match="absurd"):
        files.parse_json(data, "file")


def test_a_file_is_read_up_to_its_limit_and_no_further(tmp_path):
    (tmp_path / "big").write_bytes(b"x" * 11)
    assert files.read_bytes(tmp_path / "big", 11) == b"x" * 11
    with pytest.raises(InputError, match="larger than"):
        files.read_bytes(tmp_path / "big", 10)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        files.write_output(tmp_path / "out", b"new")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("out", b"old")]


def test_writing_goes_through_a_link_and_sets_the_mode(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    files.write_output(tmp_path / "link", b"secret", 0o600)
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_bytes() == b"secret"
    assert stat.S_IMODE((tmp_path / "real").stat().st_mode) == 0o600


def test_checking_an_output_leaves_no_trace(tmp_path):
    files.check_output(tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("read", "text", "fix"),
    [
        (files.read_toml, "a = 1\r\nprice = 0,35\r\n", "decimal point"),
        (files.read_toml, "price = 0,35", "decimal point"),
        (files.read_toml, 'file = "C:\\Users\\ada\\meter.csv"\n', "backslash"),
        (files.read_toml, "a = 1\na = 2\n", "only once"),
        (files.read_toml, "[home]\n[home]\n", "only once"),
        (files.read_toml, '{"format": 1}', "looks like JSON"),
        (files.read_toml, "currency = EUR\n", "straight quotes"),
        (files.read_json, '{"id": “elm”}', "straight double quotes"),
        (files.read_json, "{'id': 1}", "straight double quotes"),
    ],
)
def test_a_common_slip_gets_its_own_fix(tmp_path, read, text, fix):
    (tmp_path / "file").write_bytes(text.encode())
    with pytest.raises(InputError) as caught:
        read(tmp_path / "file")
    assert fix in caught.value.fix


def test_a_folder_is_not_blamed_on_permissions(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        files.read_toml(tmp_path)


def test_a_missing_format_comes_with_its_value():
    with pytest.raises(InputError, match="set it to 1"):
        Fields({}, "file").version(1)


@pytest.mark.parametrize(
    "text",
    [
        "a" + ".a" * 20_000 + " = 1",
        "[" + '"a" . ' * 20_000 + "a]",
        "x = {" + "'a'." * 20_000 + "a = 1}",
        "a" + ".a" * 20_000,
        "a = " + "[" * 200 + "]" * 200,
        "a = " + "{a = " * 200 + "1" + "}" * 200,
        "".join(f"k{n}.a.a.a.a.a.a.a.a = 1\n" for n in range(15_000)),
    ],
    ids=range(7),
)
def test_toml_that_would_fill_the_memory_or_the_stack_is_refused(text):
    with pytest.raises(InputError, match=r"absurd|tables"):
        files.parse_toml(text, "file")


def test_dots_and_brackets_in_text_are_no_nesting():
    odd = "a." * 99 + "[" * 99
    text = f'# {odd}\na = \'{odd}\'\nb = "\\"{odd}"\nc = \'\'\'\n\'{odd}\'\'\'\nd = """\n"{odd}"""\n'
    assert files.parse_toml(f"{text}e = {[0.5] * 99}", "file")["d"] == f'"{odd}'
    assert files.parse_json(f'["\\\\", "\\"{odd}"]'.encode(), "file") == ["\\", f'"{odd}']


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("opening", ["[", '["]",'])
def test_json_that_parses_but_is_too_deep_to_handle_is_refused(opening, encoding):
    assert files.parse_json((opening * 60 + "1" + "]" * 60).encode(encoding), "file")
    with pytest.raises(InputError, match="absurd"):
        files.parse_json((opening * 300 + "1" + "]" * 300).encode(encoding), "file")
