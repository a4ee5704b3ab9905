"""For tests of what earlier releases stored."""

import os
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import msgspec
import pytest

from peakshift_service.store import version_1
from peakshift_service.store.migrations import migrate


def migrated(kind, name, data):
    """A loose file of version 1, as today's JSON."""
    return msgspec.json.encode(migrate(kind, 1, version_1.document(Path(name), data)))


def holds(new, old):
    """Whether a document has all that an older one had. It may have more fields."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


class PowerCut(BaseException):
    pass


@contextmanager
def power_cut_at(step):
    """From this step on, nothing more reaches the disk: no renaming, no syncing and no tidying up."""
    steps = count()

    def unless_cut(real):
        def call(*given, **named):
            if next(steps) >= step:
                raise PowerCut
            return real(*given, **named)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("rename", "replace", "unlink", "mkdir"):
            patch.setattr(os, name, unless_cut(getattr(os, name)))
        patch.setattr(os, "fsync", unless_cut(lambda _: None))
        yield
