"""What all members keep and pass on for the live loop: the street's lessons, and the seats for turns."""

from msgspec import Struct
from msgspec.structs import astuple

from peakshift.allocation.experience import Lesson
from peakshift.allocation.turns import Seat

_MOST_LESSONS = 4
_FURTHEST_S = 2 * 86400.0
"""A lesson or a seat that is dated further ahead comes from a wrong clock, and would never be replaced."""


class StreetBook(Struct):
    """Merging in any order gives the same book, so members that are linked at all come to agree."""

    revision: int = 0
    """Of the settings. Seats are counted afresh under each, which is how a home that has left drops out."""
    lessons: list[Lesson] = []
    seats: dict[int, Seat] = {}

    def lesson_at(self, at_s: float) -> Lesson | None:
        return next((lesson for lesson in reversed(self.lessons) if lesson.from_s <= at_s), None)

    def add_lessons(self, lessons: list[Lesson], now_s: float) -> list[Lesson]:
        """Returns those that were new. Of two for one instant the later issued stands."""
        by_start = {lesson.from_s: lesson for lesson in self.lessons}
        for lesson in lessons:
            known = by_start.get(lesson.from_s)
            if lesson.from_s < now_s + _FURTHEST_S and (known is None or astuple(lesson) > astuple(known)):
                by_start[lesson.from_s] = lesson
        before = self.lessons
        self.lessons = [by_start[from_s] for from_s in sorted(by_start)[-_MOST_LESSONS:]]
        return [lesson for lesson in self.lessons if lesson not in before]

    def add_seats(self, seats: list[Seat], most: int, now_s: float) -> list[Seat]:
        """Returns those that were new."""
        added = []
        for seat in seats:
            known = self.seats.get(seat.key)
            is_news = len(self.seats) < most if known is None else seat.since_s > known.since_s
            if is_news and seat.since_s < now_s + _FURTHEST_S:
                self.seats[seat.key] = seat
                added.append(seat)
        return added
