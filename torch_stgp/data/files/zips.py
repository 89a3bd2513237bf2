"""The members of a zip archive, in pieces of bounded size whatever the archive claims."""

import bz2
import copy
import lzma
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from torch_stgp.data.files import limits

STARTS = (b"PK\x03\x04", b"PK\x05\x06")
_PIECE = 1 << 20
_LONGEST_LIST = 1 << 24  # bytes, of all names and sizes
_LARGEST_DICTIONARY = 1 << 28  # bytes, which LZMA allocates before it unpacks anything


@contextmanager
def opened(path: Path) -> Iterator[zipfile.ZipFile]:
    with open(path, "rb") as file:
        rationed: Any = limits.Rationed(file, path, _LONGEST_LIST)
        try:
            archive = zipfile.ZipFile(rationed)
        except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError):
            raise ValueError(f"{path} is a damaged workbook or archive.") from None
        rationed.allowance = sys.maxsize
        with archive:
            yield archive


def pieces_of(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """No more than its stated size. A member that holds anything else is damaged."""
    size = checksum = 0
    for piece in _unpacked(archive, member):
        if (size := size + len(piece)) > member.file_size:
            raise zipfile.BadZipFile(f"{member.filename} is larger than the archive says.")
        checksum = zlib.crc32(piece, checksum)
        yield piece
    if (size, checksum) != (member.file_size, member.CRC):
        raise zipfile.BadZipFile(f"{member.filename} is damaged.")


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """`zipfile` bounds only what it inflates itself, so bzip2 and LZMA are taken from it raw."""
    own = member.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
    asked = copy.copy(member)
    del asked.CRC
    asked.file_size = sys.maxsize
    asked.compress_type = zipfile.ZIP_STORED if own else member.compress_type
    with archive.open(asked) as file:
        if not own:
            yield from iter(lambda: file.read(_PIECE), b"")
            return
        bzip2 = member.compress_type == zipfile.ZIP_BZIP2
        decompressor = bz2.BZ2Decompressor() if bzip2 else _lzma_for(file, member)
        while not decompressor.eof:
            packed = file.read(_PIECE) if decompressor.needs_input else b""
            if decompressor.needs_input and not packed:
                return
            yield decompressor.decompress(packed, _PIECE)


def _lzma_for(file: IO[bytes], member: zipfile.ZipInfo) -> lzma.LZMADecompressor:
    """Four bytes of version and length precede the five with which a .lzma file starts."""
    has_end_mark = member.flag_bits & 2
    size = b"\xff" * 8 if has_end_mark else member.file_size.to_bytes(8, "little")
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_ALONE, _LARGEST_DICTIONARY)
    decompressor.decompress(file.read(9)[4:] + size)
    return decompressor
