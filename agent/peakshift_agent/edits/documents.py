"""The home's description, as the owner's API gives and takes it."""

from typing import Any, Literal

from msgspec import Struct

from peakshift.model.plausible import PlausibleRange


class HomePart(Struct, kw_only=True):
    """A device, or with no `device` the home's own fields."""

    device: str | None
    fields: dict[str, Any] | None
    """As in the agent's file. Null for a device that has been removed."""
    source: Literal["file", "page", "both"]
    """A part of the file that the page has changed or removed counts as "both"."""
    changed: list[str]
    """The fields that the page has set otherwise than the file, or has removed."""
    overruled: bool
    """A later change to the file has undone something that the page set."""
    problem: str | None
    """Why the page's changes are not in force. They are kept, and `fields` holds them."""


class HomeTopic(Struct):
    topic: str
    use: str


class HomeDocument(Struct, kw_only=True):
    file: str
    rolling: bool
    """If not, the times of a car or an appliance have dates."""
    slot_minutes: float
    circuits: list[str]
    """The street's, "main" first. Empty if its limit is only on the total."""
    line_choices: list[list[str]]
    """Each value that `lines` may have."""
    own: HomePart
    devices: list[HomePart]
    ranges: dict[str, dict[str, PlausibleRange]]
    """What is taken without `large`, for the home and each kind of device, by field."""
    topics: list[HomeTopic]
    """The home's MQTT topics."""
    has_sessions: bool
    """It has chargers or drivers, and so serves `/api/drivers`."""
    toml: str
    """The home that is in force, as the file would state it, but for a weather service's key and address."""


class HomeChange(Struct):
    """Without `device`, it is about the home's own fields. In `fields`, null removes one."""

    change: Literal["add", "edit", "remove", "restore", "accept"]
    device: str | None = None
    fields: dict[str, Any] | None = None
    only: list[str] | None = None
    """For `restore`: the fields to take from the file. By default all."""
