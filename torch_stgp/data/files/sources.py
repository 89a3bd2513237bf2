"""Which files paths, patterns, folders and archives stand for."""

import errno
import glob
import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from torch_stgp.data.files import archives, limits
from torch_stgp.data.files.content import compression_of

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_DATA = re.compile(
    r"(?i)(\.(csv|tsv|txt|dat|tab|psv|dly|xls[xm]?|parquet|pq|nc[34]?|cdf|netcdf|h5|hdf5|zip|tar"
    r"|tgz|gz|bz2|xz)|^wrfout_.*)$"
)
_ABOUT = re.compile(  # what publishers put beside their data
    r"(?i)readme|licen[cs]e|citation|metadaten_(?!geographie)|(sources|elements|metadata)\.txt"
    r"|date_timestamp|ghcnd-(inventory|countries|states|version)"
)
# These count only where there are no other data, beside which they are mostly maps or originals.
_IMAGE = re.compile(r"(?i)\.(tiff?|gri?b2?|hdf4?)$")
_SIDECAR = re.compile(r"(?i)\.(tfw|tifw|aux\.xml|ovr|msk)$")  # which GDAL reads with its image
_HIDDEN = (".", "~$", "__MACOSX")


def as_list(paths: Paths) -> list[str]:
    each = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not each:
        raise ValueError("There is no file to read: the list of paths is empty.")
    return [os.fspath(path) for path in each]


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zmetadata"))


def stem_of(name: str) -> str:
    """Without its suffixes of format and compression."""
    return re.sub(r"(?i)(\.[a-z][a-z\d]{1,6})?(\.gz|\.bz2|\.xz)?$", "", name, count=1)


def is_image(path: Path) -> bool:
    return bool(_IMAGE.search(path.name))


def _is_data(path: Path) -> bool:
    return bool(is_zarr(path) or (_DATA.search(path.name) and not _ABOUT.match(path.name)))


def _bounded(paths: Iterator[str] | Iterator[Path], where: object) -> list[Path]:
    try:
        found = list(islice(paths, limits.FILES + 1))
    except RecursionError:  # within a pattern's **
        raise limits.too_deep(where) from None
    if len(found) > limits.FILES:
        raise ValueError(
            f"{where} holds more than {limits.FILES:,} files, which is the limit. Name the files "
            "to read by a pattern."
        )
    return sorted(map(Path, found))  # type: ignore[arg-type]


def _within(folder: Path, whole: bool, depth: int = 0) -> Iterator[Path]:
    """Its files. Beside data of its own, its folders are only named, unless it counts `whole`."""
    if depth > limits.FOLDERS:
        raise limits.too_deep(folder.parents[limits.FOLDERS])
    entries = [e for e in _bounded(folder.iterdir(), folder) if not e.name.startswith(_HIDDEN)]
    lists = re.compile(r"(?i)stations?\b|sites?\b")
    own = not whole and any(_is_data(each) and not lists.search(each.name) for each in entries)
    for each in entries:
        enter = not own and each.is_dir() and not each.is_symlink() and not is_zarr(each)
        yield from _within(each, whole, depth + 1) if enter else [each]


def listed(paths: Paths, whole: bool = False) -> Iterator[tuple[Path, bool]]:
    """Each file, and whether it was named itself."""
    for text in as_list(paths):
        matches = [Path(text)]
        if not (named := os.path.lexists(text)):
            matches = _bounded(glob.iglob(os.path.expanduser(text), recursive=True), text)
            if not matches:
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), text)
        for path in matches:
            if path.is_dir() and not is_zarr(path):
                yield from ((each, False) for each in _bounded(_within(path, whole), path))
            else:
                yield path, named or _is_data(path) or len(matches) == 1 or is_image(Path(text))


@dataclass
class Found:
    scratch: Path
    files: list[Path] = field(default_factory=list)
    left_out: list[Path] = field(default_factory=list)
    _budget: limits.Budget = field(default_factory=limits.Budget)
    _seen: set[Path] = field(default_factory=set)

    def add(self, paths: Paths, depth: int = 0) -> None:
        for path, named in list(listed(paths, whole=depth > 0)):
            if path.resolve() in self._seen:
                continue
            self._seen.add(path.resolve())
            if not (named or _is_data(path)) or (path.is_dir() and not is_zarr(path)):
                self.left_out.append(path)
            elif path.is_dir():
                self.files.append(path)
            else:
                self._unpack(path, depth)

    def add_images(self) -> None:
        """If there are no other data. Those in a folder hide those in its own folders."""
        images = [path for path in self.left_out if is_image(path) and path.is_file()]
        if images and not self.files:
            folders = {path.parent for path in images if not path.is_relative_to(self.scratch)}
            self.files = [path for path in images if folders.isdisjoint(path.parents[1:])]
            taken = set(self.files)
            self.left_out = [
                p for p in self.left_out if not (p in taken or _SIDECAR.search(p.name))
            ]

    def _unpack(self, path: Path, depth: int) -> None:
        if not depth:
            self._budget.begin(path)
        if archives.needs_plain_file(path, in_archive=depth > 0):
            archives.decompress(path, plain := self._place_for(path), self._budget)
            path = plain
        if compression_of(path) and depth and not archives.is_archive(path):
            raise ValueError(f"{path} is compressed twice. Unpack it yourself.")
        if depth and archives.is_workbook(path):
            self._budget.spend(size=archives.stated_size(path))
        if not archives.is_archive(path):
            self.files.append(path)
            return
        if depth == limits.DEPTH:
            raise ValueError(f"{path} lies within {depth} other archives, which is the limit.")
        archives.extract(path, folder := self._place_for(path), self._budget)
        self.add(folder, depth + 1)

    def _place_for(self, path: Path) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch), path.name)


@contextmanager
def unpacked(paths: Paths) -> Iterator[Found]:
    """Archives are unpacked into a temporary folder, of which no message speaks."""
    with tempfile.TemporaryDirectory(prefix="stgp") as scratch:
        try:
            (found := Found(Path(scratch))).add(paths)
            found.add_images()
            yield found
        except ValueError as error:
            hidden = re.escape(scratch) + r"[/\\]\w+[/\\]"
            error.args = tuple(
                re.sub(hidden, "", a) if isinstance(a, str) else a for a in error.args
            )
            raise
