"""Who masks with whom. It follows from the list of homes by a hash, and each home works it out for itself."""

import hashlib
from collections.abc import Iterable

from peakshift.errors import PeerError

TAG_BYTES = 8


def tag_of(home: str) -> bytes:
    """Stands for an id in a roster, so that a thousand long ones fit into a message."""
    return hashlib.sha256(home.encode()).digest()[:TAG_BYTES]


def reach(size: int) -> int:
    """A home has this many partners on each side: log2 of the community's size, rounded up."""
    return (size - 1).bit_length()


class MaskingRing:
    """The homes of one session, placed on a ring in the order of a hash of the whole list.

    Each masks with its nearest on both sides. So the masks cancel only in the sum over all, and the ring
    stays in one piece unless two whole runs of `reach` homes collude. Any change to the list places all anew.
    """

    def __init__(self, tags: Iterable[bytes], size: int) -> None:
        in_order = sorted(tags)
        self.packed = b"".join(in_order)
        self.digest = hashlib.sha256(self.packed).digest()
        self._ring = sorted(in_order, key=lambda tag: hashlib.sha256(self.digest + tag).digest())
        self._positions = {tag: position for position, tag in enumerate(self._ring)}
        self._reach = reach(size)

    @classmethod
    def unpack(cls, packed: bytes, size: int) -> "MaskingRing":
        """Raises `PeerError`."""
        tags = {packed[start : start + TAG_BYTES] for start in range(0, len(packed), TAG_BYTES)}
        if len(tags) * TAG_BYTES != len(packed) or len(tags) > size:
            raise PeerError("sent a list of homes that is cut short, repeats one or is too long")
        return cls(tags, size)

    def __len__(self) -> int:
        return len(self._ring)

    def __contains__(self, tag: bytes) -> bool:
        return tag in self._positions

    def partners(self, tag: bytes) -> list[bytes]:
        """In ascending order. On a small ring they are all the others."""
        position, ring = self._positions[tag], self._ring
        near = {ring[(position + step) % len(ring)] for step in range(-self._reach, self._reach + 1)}
        return sorted(near - {tag})
