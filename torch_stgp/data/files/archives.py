"""Unpack zip and tar archives, and compressed files, within the limits."""

import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from torch_stgp.data.files import limits, zips
from torch_stgp.data.files.content import DAMAGE, compression_of, head_of, open_unpacked, pieces_of

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # the last two are BigTIFF
_TAR = (b"ustar\x0000", b"ustar  \0")  # from byte 257 on, by POSIX and by GNU
_PIECE = 1 << 20
_TAR_HEADERS, _TAR_HEADER = 1 << 20, 4096  # bytes for all headers, and more for each member

Members = Iterator[tuple[str, Iterator[bytes]]]


def needs_plain_file(path: Path, in_archive: bool) -> bool:
    """Libraries read binary files only when plain. What is `in_archive` must be counted too.

    Other text is unpacked as it is read, and so is a tar archive.
    """
    if not compression_of(path):
        return False
    binary = head_of(path, 4).startswith((*NETCDF, *TIFF, *zips.STARTS, b"PAR1"))
    return binary or (in_archive and not _is_tar(path))


def decompress(path: Path, target: Path, budget: limits.Budget) -> None:
    with open(target, "wb") as file:
        for piece in pieces_of(path):
            budget.spend(size=len(piece))
            file.write(piece)


def _is_tar(path: Path) -> bool:
    return head_of(path, 265)[257:] in _TAR


def _is_zip(path: Path) -> bool:
    return head_of(path, 4) in zips.STARTS


def is_workbook(path: Path) -> bool:
    if not _is_zip(path):
        return False
    with zips.opened(path) as archive:
        return "[Content_Types].xml" in archive.NameToInfo


def is_archive(path: Path) -> bool:
    return not is_workbook(path) if _is_zip(path) else _is_tar(path)


def stated_size(workbook: Path) -> int:
    with zips.opened(workbook) as archive:
        return sum(each.file_size for each in archive.filelist)


def check_workbook(path: Path) -> None:
    """Unpack it once without keeping anything, since its reader trusts the sizes that it states."""
    if stated_size(path) > (room := limits.room_for(path)):
        raise limits.too_large(path, room)
    with _unpacking(path), zips.opened(path) as archive:
        for member in archive.filelist:
            for _ in zips.pieces_of(archive, member):
                pass


@contextmanager
def _unpacking(path: Path) -> Iterator[None]:
    try:
        yield
    except (*DAMAGE, zipfile.BadZipFile, tarfile.TarError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"{path} cannot be unpacked: {cause}") from None


def extract(path: Path, folder: Path, budget: limits.Budget) -> None:
    """Its plain files, all of them within `folder`, whatever their names say."""
    folder.mkdir()
    members: Any = (_zip if _is_zip(path) else _tar)(path, budget)
    with _unpacking(path), closing(members):
        for name, pieces in members:
            parts = name.replace("\\", "/").replace(":", "_").split("/")
            if len(parts := [part for part in parts if part.strip(".")]) > limits.FOLDERS:
                raise limits.too_deep(path)
            target = folder.joinpath(*parts)
            if not target.parent.is_dir():  # one new folder is free with each file
                budget.spend(members=sum(not each.exists() for each in target.parents[1:]))
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
                with open(target, "xb") as file:
                    file.writelines(pieces)
            except FileExistsError:
                raise ValueError(f"{path} holds two files called {name}.") from None


def _zip(path: Path, budget: limits.Budget) -> Members:
    with zips.opened(path) as archive:
        members = [each for each in archive.filelist if not each.filename.endswith("/")]
        budget.spend(len(members), sum(each.file_size for each in members))
        if any(each.flag_bits & 1 for each in members):
            raise ValueError(f"{path} has a password. Unpack it yourself.")
        yield from ((each.filename, zips.pieces_of(archive, each)) for each in members)


def _tar(path: Path, budget: limits.Budget) -> Members:
    with open_unpacked(path) as file:
        rationed: Any = limits.Rationed(file, path, _TAR_HEADERS)
        with tarfile.open(fileobj=rationed, mode="r:") as archive:
            while member := archive.next():
                archive.members.clear()  # type: ignore[attr-defined]
                budget.spend(1, max(0, member.size))
                if member.issym() or member.islnk():
                    raise ValueError(f"{path} holds the link {member.name}. Unpack it yourself.")
                for_headers = rationed.allowance + _TAR_HEADER
                if member.isfile() and (source := archive.extractfile(member)):
                    rationed.allowance = member.size
                    yield member.name, iter(partial(source.read, _PIECE), b"")
                rationed.allowance = for_headers
