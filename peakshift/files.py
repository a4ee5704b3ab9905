"""Reading users' files however they were saved, and writing ours so that a power cut cannot tear them."""

import csv
import io
import json
import os
import re
import tomllib
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import msgspec

from peakshift.errors import InputError, shown

MAX_JSON_BYTES = 1 << 30
MAX_TOML_BYTES = 1 << 22

_HAND_EDITED_BYTES = 1 << 20
_STANDARD_OUTPUT = 1

_MOST_DEPTH = 64
"""Far beyond any real file, and far below the depth at which copying or showing a value overflows."""
_MOST_KEY_PARTS = 16
_MOST_TOML_TABLES = 100_000
"""The parser takes about a kilobyte for each, and for a dotted key the square of its parts."""
_AS_SQUARE = bytes.maketrans(b"{}", b"[]")
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_TOML_TEXT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """A whole file, unless it is larger than the limit."""
    chunks: list[bytes] = []
    size = 0
    try:
        with path.open("rb") as file:
            while size <= limit_bytes and (chunk := file.read(1 << 20)):
                chunks.append(chunk)
                size += len(chunk)
    except IsADirectoryError:
        raise InputError(str(path), "is a folder", "give the path of a file in it") from None
    except OSError as error:
        raise InputError(
            str(path), f"cannot be read ({error.strerror})", "check the path and its permissions"
        ) from None
    if size > limit_bytes:
        raise InputError(
            str(path), f"is larger than {limit_bytes / 2**20:g} MiB", "check that this is the right file"
        )
    return b"".join(chunks)


def change_stamp(path: Path) -> tuple[int, int, int] | None:
    """Differs after any write or replacement, even one that restores the modification time."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_size, found.st_ctime_ns


def decode_text(data: bytes, source: str, errors: str = "strict") -> str:
    """For what must be Unicode, such as TOML, JSON and secrets: UTF-8, -16 or -32, with or without a mark."""
    try:
        return data.decode(json.detect_encoding(data), errors).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{source}: line {line}", "is not Unicode text", "save the file as UTF-8") from None


def parse_json(data: bytes, source: str) -> object:
    try:
        document = msgspec.json.decode(data)
    except (ValueError, msgspec.MsgspecError, RecursionError):
        # The standard parser is slower, but gives line numbers and lets NaN reach the field that holds it.
        text = decode_text(data, source)
        document, data = _parse_json_slowly(text, source), text.encode(errors="replace")
    unescaped = data.replace(b"\\\\", b"").replace(b'\\"', b"")
    structure = unescaped.translate(_AS_SQUARE, _NOT_STRUCTURE).replace(b'""', b"")
    _check_depth(b"".join(structure.split(b'"')[::2]), source)
    return document


def _check_depth(brackets: bytes, source: str) -> None:
    """Each pass takes away the innermost pairs."""
    for _ in range(_MOST_DEPTH):
        brackets = brackets.replace(b"[]", b"")
    if b"[]" in brackets or b"[" * _MOST_DEPTH in brackets:
        raise _too_deep(source)


def _parse_json_slowly(text: str, source: str) -> object:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}: line {error.lineno}, column {error.colno}",
            f"is not valid JSON ({error.msg})",
            _json_fix(text, error.pos),
        ) from None
    except (RecursionError, ValueError):
        raise _too_deep(source) from None


def refuse_repeated_keys(data: bytes, source: str) -> None:
    """JSON parsers keep the last of two equal keys, which would silently drop an edit to the first.

    Only files small enough to have been edited by hand pay for this second parse.
    """

    def check(pairs: list[tuple[str, object]]) -> None:
        table = dict(pairs)
        if len(table) < len(pairs):
            ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
            owner = f"{shown(table['id'])}: " if "id" in table else ""
            raise InputError(f"{source}: {owner}{shown(key)}", "is given twice", "remove one of them")

    if len(data) <= _HAND_EDITED_BYTES:
        json.loads(decode_text(data, source), object_pairs_hook=check)


def _json_fix(text: str, position: int) -> str:
    if not text.strip():
        return "check that this is the right file, as it is empty"
    if text.startswith(("//", "/*", "#"), position):
        return "remove the comment, as JSON has none"
    if text.startswith("```", position):
        return "remove the lines of backticks around it"
    if text.startswith(tuple("'‘’“”„"), position):
        return 'use straight double quotes (") there'
    return "look there for a missing or extra comma, quote or bracket"


def read_json(path: Path, limit_bytes: int = MAX_JSON_BYTES) -> object:
    return parse_json(read_bytes(path, limit_bytes), str(path))


def read_toml(path: Path) -> dict[str, object]:
    return parse_toml(decode_text(read_bytes(path, MAX_TOML_BYTES), str(path)), str(path))


def parse_toml(text: str, source: str) -> dict[str, object]:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    _check_toml_size(_TOML_TEXT.sub("s", text), source)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(source, f"is not valid TOML: {error}", _toml_fix(text, str(error))) from None
    except (RecursionError, ValueError):
        raise _too_deep(source) from None


def _check_toml_size(bare: str, source: str) -> None:
    """`bare` is without its strings and comments."""
    brackets = bare.encode(errors="replace").translate(_AS_SQUARE, _NOT_STRUCTURE)
    _check_depth(brackets, source)
    tables = brackets.count(b"[")
    for dotted in re.finditer(r"(?<![\w \t.-])[\w \t-]*+\.[\w \t.-]*+([=\]]?)", bare):
        dots = dotted[0].count(".")
        tables += dots if dotted[1] else 0
        if dots >= _MOST_KEY_PARTS:
            raise _too_deep(source)
    if tables > _MOST_TOML_TABLES:
        problem = f"has more than {_MOST_TOML_TABLES:,} tables and lists"
        raise InputError(source, problem, "check that this is the right file")


def _toml_fix(text: str, complaint: str) -> str:
    """Never quotes the line, which may hold a password."""
    place = re.search(r"\(at line (\d+), column \d+\)$", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rpartition("\n")[2]
    if text.lstrip().startswith("{"):
        return "give a TOML file, as this one looks like JSON"
    if complaint.startswith(("Cannot overwrite", "Cannot declare")):
        return "give each field and each [table] only once"
    if re.match(r"[^=#]*=\s*-?\d+,\d", line):
        return "write a decimal point, as in 0.35"
    if "\\" in line and '"' in line:
        return "write a path with / in place of each backslash, or put the text in 'single quotes'"
    return "correct that line; text needs straight quotes"


def _too_deep(source: str) -> InputError:
    return InputError(source, "has absurd nesting or numbers", "check that this is the right file")


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Replace a file whole or not at all. Raises OSError; `write_output` turns that into advice."""
    if path.exists() and not path.is_file():  # a device or pipe, such as /dev/stdout, cannot be replaced
        path.write_bytes(data)
        return
    path = path.resolve()
    draft = path.with_name(f".{path.name[:200]}.{os.getpid()}.tmp")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """A new name survives a power cut only once its folder is on disk too."""
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def is_standard_output(path: Path) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(_STANDARD_OUTPUT))
    except OSError:
        return False


def write_output(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Write a file that the user asked for."""
    try:
        if is_standard_output(path):  # replacing the file behind `>>` would lose what it held
            with os.fdopen(_STANDARD_OUTPUT, "wb", closefd=False) as stream:
                stream.write(data)
        else:
            write_atomically(path, data, mode)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise _unwritable(path, error) from None


def check_output(path: Path, *others: Path | None) -> None:
    """Fail before the work if `path` cannot be written, or is one of the command's other files."""
    try:
        if path.is_dir():
            raise InputError(str(path), "is a folder", "give a file name")
        if any(other is not None and other.resolve() == path.resolve() for other in others):
            raise InputError(str(path), "is already used by this command", "write to another file")
        if not path.exists() or (path.is_file() and not is_standard_output(path)):
            probe = path.resolve().with_name(f".peakshift.{os.getpid()}.tmp")
            probe.touch()
            probe.unlink()
    except OSError as error:
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        str(path), f"cannot be written ({error.strerror})", "choose an existing folder that you may write to"
    )


# Spreadsheets act on the full-width signs too. Where their list separator is a semicolon, they split a line
# there and disregard quotes that do not start the piece.
_BEFORE_FORMULA = r"(?=[\s\"]*[=+\-@＝＋－＠]|[\t\r\n])"
_FORMULA_START = re.compile(f"(^|;){_BEFORE_FORMULA}")


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    return text.getvalue()


def text_cell(text: str) -> str:
    """A user's text as a cell that no spreadsheet takes for a formula, by an apostrophe before the sign."""
    return _FORMULA_START.sub(r"\1'", text)


def cell_as_typed(cell: str) -> str:
    """Undoes `text_cell`."""
    return re.sub(f"(^|;)'{_BEFORE_FORMULA}", r"\1", cell)
