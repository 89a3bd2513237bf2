"""The bytes and the text of one file, through any compression around it."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from torch_stgp.data.files import limits
from torch_stgp.data.options import ReadOptions
from torch_stgp.support.memory import available_memory, gigabytes

DAMAGE = (EOFError, zlib.error, lzma.LZMAError, OSError)  # what a decompressor may raise
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, b"\xfd7zXZ": lzma}
_PIECE = 1 << 24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def compression_of(path: Path) -> Any:
    with open(path, "rb") as file:
        head = file.read(10)
    return next((module for mark, module in _COMPRESSIONS.items() if re.match(mark, head)), None)


class _Unpacked(io.RawIOBase):
    """The content of a compressed file, up to the limit."""

    def __init__(self, path: Path) -> None:
        self._path, self._room = path, limits.room_for(path)
        self._file = compression_of(path).open(path, "rb")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count: int = self._file.readinto1(memoryview(buffer)[: 1 << 20])
        if self._file.tell() > self._room:
            raise limits.too_large(self._path, self._room)
        return count

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self._file.seek(offset, whence))

    def close(self) -> None:
        self._file.close()
        super().close()


def open_unpacked(path: Path) -> IO[bytes]:
    return io.BufferedReader(_Unpacked(path)) if compression_of(path) else open(path, "rb")


def pieces_of(path: Path, size: int = _PIECE) -> Iterator[bytes]:
    with open_unpacked(path) as file:
        try:
            while piece := file.read(size):
                yield piece
        except DAMAGE as error:
            raise ValueError(f"{path} is damaged: {error}") from None


def head_of(path: Path, size: int = 1 << 16) -> bytes:
    return next(pieces_of(path, size), b"")


def _whole(path: Path) -> bytes:
    def require_room(size: int) -> None:
        if size > _PIECE and 3 * size > (free := available_memory()):
            raise ValueError(
                f"{path} needs {gigabytes(3 * size)} or more to read, but {gigabytes(free)} is "
                "free. Split it into several files."
            )

    if compression_of(path) is None:
        require_room(path.stat().st_size)
        return path.read_bytes()
    pieces = []
    for piece in pieces_of(path):
        pieces.append(piece)
        require_room(_PIECE * (len(pieces) - 1) + len(piece))
    return b"".join(pieces)


def encoding_of(head: bytes) -> str | None:
    """The encoding that the first bytes of a file give away."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    even, odd = head[:200:2].count(0), head[1:200:2].count(0)
    if max(even, odd) < max(4, len(head[:200]) // 4):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def as_utf8(path: Path, options: ReadOptions, notes: list[str]) -> bytes:
    """A text file as UTF-8, with plain line ends."""
    data = _whole(path)
    encoding = options.encoding or encoding_of(data)
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"`encoding={encoding!r}` is not a known encoding.") from None
        except UnicodeDecodeError as error:
            if encoding:
                raise ValueError(
                    f"{path} is not valid {encoding}: {error}. Set `encoding`."
                ) from None
            text = data.decode("cp1252", errors="replace")
            notes.append(
                f"{path.name} is not UTF-8, and was read as Windows-1252 (see `encoding`)."
            )
        data = text.removeprefix("\ufeff").encode()
    if b"\0" in data[:4096].rstrip(b"\0"):
        raise ValueError(f"{path} is no text file, workbook, Parquet, NetCDF or GeoTIFF file.")
    if b"\r" in data[: 1 << 16]:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\0\x1a")
