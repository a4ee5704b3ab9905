"""What a user can say about a table, and what the reader says back."""

import json
import shlex
from dataclasses import dataclass, field
from datetime import tzinfo

from peakshift.errors import InputError
from peakshift.vectors import Vector


class TableOptions:
    """The answers that any table may need. None lets the file speak. Each kind of file adds its own."""

    date_order: str | None = None
    decimal: str | None = None
    clock: str | None = None
    """What times without an offset follow: the wall clock, winter time all year, or UTC."""
    as_flags: bool = False
    """Whether messages name command-line flags, or the fields of a TOML table."""

    def spelt(self, option: str, value: str) -> str:
        """One answer, as the user would type it."""
        if self.as_flags:
            return f"{flag(option)} {shlex.quote(value)}"
        quoted = json.dumps(value, ensure_ascii=False)
        return f"{option} = [{quoted}]" if option.endswith("_columns") else f"{option} = {quoted}"


def flag(option: str) -> str:
    return "--" + option.replace("_columns", "_column").replace("_", "-")


@dataclass(frozen=True, eq=False)
class Guess:
    """A choice that was made with no good ground. It will do for a forecast, and not for a bill."""

    question: InputError
    times_s: Vector | None = None
    """The times whose energy depends on it. None for all."""


@dataclass
class Inquiry:
    """One reading of one file: the user's answers, and what has been found out so far.

    Every stage reports through it. What the file settles is a `note`. What it only suggests is an `assume`,
    which the user sees with the option that overrules it. What it leaves open is a `question`, or a `guess`
    where one answer is the usual one. A caller who needs certainty asks each guess's question after all.
    """

    source: str
    options: TableOptions = field(default_factory=TableOptions)
    zone: tzinfo | None = None
    """The zone whose days are reported: the user's, or else the first that fits the file."""
    understood: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    guesses: list[Guess] = field(default_factory=list)
    likely_day: int | None = None
    """The day that was asked for, counted from 1970, if the table is a service's answer."""
    row_word: str = "line"
    """What a row's number counts."""
    code_page: str | None = None
    """The one that was guessed, for text that is not Unicode."""

    def note(self, fact: str) -> None:
        if fact not in self.understood:
            self.understood.append(fact)

    def assume(self, what: str, option: str, *others: str) -> None:
        """Go on with the likely reading, and say how to get another."""
        self.warn(f"{what}. Otherwise give {self._answers(option, others)}.")

    def guess(
        self, what: str, doubt: str, option: str, taken: str, *others: str, times_s: Vector | None = None
    ) -> None:
        """As `assume`. `doubt` is the problem that a question would name."""
        self.assume(what, option, *others)
        self.guesses.append(Guess(self.question(doubt, option, taken, *others), times_s))

    def warn(self, sentence: str) -> None:
        """Tell the user among the assumptions, where no option would change the matter."""
        if sentence not in self.assumptions:
            self.assumptions.append(sentence)

    def question(self, problem: str, option: str, *answers: str) -> InputError:
        """For a choice that the file gives no good ground for."""
        return self.error(problem, f"give {self._answers(option, answers)}")

    def error(self, problem: str, fix: str, line: int | None = None) -> InputError:
        return InputError(f"{self.source}: {self.row_word} {line}" if line else self.source, problem, fix)

    def _answers(self, option: str, values: tuple[str, ...]) -> str:
        return " or ".join(self.options.spelt(option, value) for value in values)
