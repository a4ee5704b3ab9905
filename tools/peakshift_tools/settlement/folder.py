"""Writing a month's statements into a folder."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from peakshift.errors import InputError
from peakshift.files import write_output
from peakshift_tools.membership.labels import choose_labels
from peakshift_tools.options.kept_settings import BILLED_FILE, MARK
from peakshift_tools.options.statements_table import TABLE_FILE
from peakshift_tools.settlement.accounts import Settlement
from peakshift_tools.settlement.sheets import slot_starts, slots_csv, statements_csv
from peakshift_tools.settlement.statement import statement_page

UNBILLED_FILE = "unbilled.csv"
PAGE = ".html"
SLOTS = "-slots.csv"

_OUR_MARK = b'<meta name="generator" content="peakshift settle">'
_HEAD_BYTES = 1024


def check_folder(folder: Path, month: str, meters: Path, *, of_drivers: bool) -> None:
    """A month may be settled again in its own folder. Nothing else is ever replaced."""
    if folder.resolve() == meters.resolve():
        raise InputError(
            str(folder), "holds the files that are billed", "write the statements to another folder"
        )
    if folder.exists() and not folder.is_dir():
        raise InputError(str(folder), "is a file", "give a folder for the statements")
    table = folder / TABLE_FILE
    if table.exists() and f'\n"{month}",'.encode() not in _head(table):
        raise InputError(str(table), f"is not that of {month}", "give each month a folder of its own")
    if table.exists() and (b'"month","driver",' in _head(table)) != of_drivers:
        whose = "homes" if of_drivers else "drivers"
        raise InputError(str(table), f"holds the statements of {whose}", "choose another folder")
    unbilled = folder / UNBILLED_FILE
    if of_drivers and unbilled.exists() and b'"row","start",' not in _head(unbilled):
        raise InputError(str(unbilled), "was not written by `settle`", "move it, or choose another folder")
    if (copy := folder / BILLED_FILE).exists() and not _head(copy).startswith(MARK.encode()):
        raise InputError(str(copy), "was not written by `settle`", "move it, or choose another folder")


def write_folder(settlement: Settlement, folder: Path, settings_copy: tuple[str, bytes]) -> None:
    labels = choose_labels([account.tenancy.id for account in settlement.accounts])

    def files() -> Iterator[tuple[str, bytes]]:
        starts = slot_starts(settlement.contract.grid)
        for account in settlement.accounts:
            label = labels[account.tenancy.id]
            yield label + PAGE, statement_page(settlement, account, label + SLOTS)
            yield label + SLOTS, slots_csv(settlement, account, starts)
        yield settings_copy
        yield TABLE_FILE, statements_csv(settlement, {name: label + PAGE for name, label in labels.items()})

    write_statements(folder, labels.values(), files())


def write_statements(folder: Path, labels: Iterable[str], files: Iterable[tuple[str, bytes]]) -> None:
    """Only their owner can read the files, since they show when people are at home."""
    pages = {label + PAGE for label in labels}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = [page for page in folder.glob("*" + PAGE) if _OUR_MARK in _head(page)]
        for page in (folder / name for name in sorted(pages)):
            if page.exists() and page not in earlier:
                raise InputError(str(page), "is not a statement", "move it, or choose another folder")
        for page in earlier:
            if page.name not in pages:  # it would be handed out, and is no longer owed
                page.unlink()
                page.with_name(page.stem + SLOTS).unlink(missing_ok=True)
    except OSError as error:
        fix = "choose a folder that you may write to"
        raise InputError(str(folder), f"cannot be written ({error.strerror})", fix) from None
    for name, content in files:
        write_output(folder / name, content, 0o600)


def _head(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES)
    except OSError:
        return b""
