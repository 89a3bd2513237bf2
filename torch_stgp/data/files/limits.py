"""How many files are read, and how much is unpacked."""

from pathlib import Path
from typing import IO, Any

from torch_stgp.support.memory import available_memory, gigabytes

FILES = 200_000  # in folders and patterns: more than GHCN-Daily has stations
MEMBERS = 30_000  # of archives, with the folders that their names imply
DEPTH = 2  # of archives within archives
FOLDERS = 40  # within one another
_BYTES = 20 * 10**9  # unpacked from archives
_RATIO, _HARMLESS = 300, 200 * 10**6  # to a packed file's own size, beyond so many bytes
_FEW_CELLS, _SPARSEST = 10**7, 10  # a table with more cells may have so many for each entry


def room_for(packed: Path) -> int:
    """The bytes to which it may unpack."""
    return min(_BYTES, max(_HARMLESS, _RATIO * packed.stat().st_size))


def too_large(packed: Path, room: int) -> ValueError:
    return ValueError(
        f"{packed} unpacks to more than {gigabytes(room)}. The limit is {_RATIO} times its own "
        f"size, and {gigabytes(_BYTES)} for all archives. If you trust it, unpack it yourself."
    )


def too_deep(where: object) -> ValueError:
    return ValueError(f"{where} has folders more than {FOLDERS} deep, which is the limit.")


def require_cells_fit(source: object, rows: int, columns: int, entries: int | None = None) -> None:
    """Of a table that is about to be laid out, and has at most so many `entries`."""
    if (cells := rows * columns) <= _FEW_CELLS:
        return
    if entries is not None and cells > _SPARSEST * entries:
        raise ValueError(
            f"{source} spans {rows:,} rows and {columns:,} columns, but nearly all of that is "
            "empty. Remove blank lines and stray cells."
        )
    if 8 * cells > (free := available_memory()):
        raise ValueError(
            f"{source} has {cells:,} cells, which need {gigabytes(8 * cells)} or more, but "
            f"{gigabytes(free)} is free. Split it into several files."
        )


class Budget:
    """What the archives of one reading have left. Those within a file share that file's room."""

    def __init__(self) -> None:
        self._members, self._bytes = MEMBERS, _BYTES
        self._outer, self._room, self._used = Path(), 0, 0

    def begin(self, outer: Path) -> None:
        self._bytes -= self._used
        self._outer, self._room, self._used = outer, min(self._bytes, room_for(outer)), 0

    def spend(self, members: int = 0, size: int = 0) -> None:
        self._members, self._used = self._members - members, self._used + size
        if self._used > self._room:
            raise too_large(self._outer, self._room)
        if self._members < 0:
            raise ValueError(
                f"{self._outer} has too many files: the limit is {MEMBERS:,} in all archives. "
                "Unpack it yourself, and name the files to read by a pattern."
            )


class Rationed:
    """An open archive that refuses to be read beyond its `allowance` of bytes.

    `zipfile` and `tarfile` read names and lists of members whole, however long those claim to be.
    """

    def __init__(self, file: IO[bytes], path: Path, allowance: int) -> None:
        self._file, self._path, self.allowance = file, path, allowance

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size if 0 <= size <= self.allowance else self.allowance + 1)
        self.allowance -= len(data)
        if self.allowance < 0:
            raise ValueError(
                f"{self._path} has too many files, or names that are too long. If you trust it, "
                "unpack it yourself."
            )
        return data

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)
