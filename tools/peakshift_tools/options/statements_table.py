"""The file by which a month's folder of statements is known."""

from pathlib import Path

TABLE_FILE = "statements.csv"


def is_statements_table(path: Path) -> bool:
    """A bank's statements may have the same name."""
    try:
        with path.open("rb") as file:
            return b'"month",' in file.readline(1024)
    except OSError:
        return False
