"""How many files are read, and how much is unpacked."""

from pathlib import Path

from torch_stgp.support.memory import gigabytes

FILES = 200_000  # in folders and patterns: more than GHCN-Daily has stations
MEMBERS = 30_000  # of archives
DEPTH = 2  # of archives within archives
_BYTES = 20 * 10**9  # unpacked from archives
_RATIO, _HARMLESS = 300, 200 * 10**6  # to a packed file's own size, beyond so many bytes


def room_for(packed: Path) -> int:
    """The bytes to which it may unpack."""
    return min(_BYTES, max(_HARMLESS, _RATIO * packed.stat().st_size))


def too_large(packed: Path, room: int) -> ValueError:
    return ValueError(
        f"{packed} unpacks to more than {gigabytes(room)}. The limit is {_RATIO} times its own "
        f"size, and {gigabytes(_BYTES)} for all archives. If you trust it, unpack it yourself."
    )


class Budget:
    """What the archives of one reading have left."""

    def __init__(self) -> None:
        self._members, self._bytes = MEMBERS, _BYTES

    def room_for(self, archive: Path) -> int:
        return min(self._bytes, room_for(archive))

    def spend(self, archive: Path, members: int, size: int) -> None:
        if members > self._members:
            raise ValueError(
                f"{archive} has too many files: the limit is {MEMBERS:,} in all archives. Unpack "
                "it yourself, and name the files to read by a pattern."
            )
        self._members, self._bytes = self._members - members, self._bytes - size
