"""Unpack zip and tar archives, and compressed binary files, within the limits."""

import shutil
import tarfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from torch_stgp.data.files import limits
from torch_stgp.data.files.content import DAMAGE, compression_of, head_of, pieces_of

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")

Members = Iterator[tuple[str, IO[bytes]]]


def is_compressed_binary(path: Path) -> bool:
    """Libraries read those from plain files alone. Text is unpacked as it is read."""
    return bool(compression_of(path)) and head_of(path, 4).startswith((*NETCDF, *_ZIP, b"PAR1"))


def decompress(path: Path, target: Path, budget: limits.Budget) -> None:
    room = budget.room_for(path)
    with open(target, "wb") as file:
        for piece in pieces_of(path):
            file.write(piece)
            if file.tell() > room:
                raise limits.too_large(path, room)
        budget.spend(path, 0, file.tell())


def is_archive(path: Path) -> bool:
    head = head_of(path, 262)
    if not head.startswith(_ZIP):
        return head[257:] == b"ustar"
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.filelist) > (room := limits.room_for(path)):
                raise limits.too_large(path, room)
            return "[Content_Types].xml" not in archive.NameToInfo  # else it is a workbook
    except (zipfile.BadZipFile, NotImplementedError):
        raise ValueError(f"{path} is a damaged workbook or archive.") from None


def extract(path: Path, folder: Path, budget: limits.Budget) -> None:
    """Its plain files, all of them within `folder`, whatever their names say."""
    folder.mkdir()
    try:
        for name, source in (_zip if head_of(path, 4) in _ZIP else _tar)(path, budget):
            parts = name.replace("\\", "/").replace(":", "_").split("/")
            target = folder.joinpath(*(part for part in parts if part.strip(".")))
            target.parent.mkdir(parents=True, exist_ok=True)
            with source, open(target, "xb") as file:
                shutil.copyfileobj(source, file)
    except FileExistsError:
        raise ValueError(f"{path} holds two files called {name}.") from None
    except (*DAMAGE, zipfile.BadZipFile, tarfile.TarError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be unpacked: {error}") from None


def _zip(path: Path, budget: limits.Budget) -> Members:
    with zipfile.ZipFile(path) as archive:
        members = [each for each in archive.filelist if not each.is_dir()]
        if (size := sum(each.file_size for each in members)) > (room := budget.room_for(path)):
            raise limits.too_large(path, room)
        budget.spend(path, len(members), size)
        if any(each.flag_bits & 1 for each in members):
            raise ValueError(f"{path} has a password. Unpack it yourself.")
        yield from ((each.filename, archive.open(each)) for each in members)


def _tar(path: Path, budget: limits.Budget) -> Members:
    room, size = budget.room_for(path), 0
    with tarfile.open(path) as archive:
        for member in archive:
            if (size := size + member.size) > room:
                raise limits.too_large(path, room)
            budget.spend(path, 1, member.size)
            if member.issym() or member.islnk():
                raise ValueError(f"{path} holds the link {member.name}. Unpack it yourself.")
            if member.isfile() and (source := archive.extractfile(member)):
                yield member.name, source
