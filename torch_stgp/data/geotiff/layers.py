"""Which bands of which files hold which quantity, and at which times.

A layer is a quantity or its quality. It is named by the description of its bands, or by the words
in which the names of files for the same times differ. A scene is the layers of the same times.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from torch_stgp.data.assembly.records import FILE_NAMES, NO_TIME
from torch_stgp.data.files.dated_names import dates_in
from torch_stgp.data.files.sources import stem_of
from torch_stgp.data.geotiff.images import Band, Grid, contents_of
from torch_stgp.data.options import ReadOptions
from torch_stgp.support import progress

BAND_DATES, BAND_ORDER = "the bands", "the order of the bands"  # more places that times come from
UNNAMED = "value"


class Layer(NamedTuple):
    name: str
    grid: Grid
    bands: list[Band]  # of one file
    times: tuple[Any, ...]  # of each band: dates, or plain numbers
    times_from: str

    @property
    def file(self) -> str:
        return self.bands[0].path.name


Scene = list[Layer]


def scenes_in(paths: list[Path], options: ReadOptions) -> list[Scene]:
    dates = dates_in([stem_of(path.name) for path in paths], options.date_format)
    by_times: dict[tuple[Any, ...], Scene] = defaultdict(list)
    for k, path in enumerate(progress.each(paths)):
        grid, bands = contents_of(path, options)
        date = dates[k].time if dates else None
        one_time = (date and len(paths) > 1) or re.fullmatch(r"band_\d+", options.value or "")
        if bands[0].time is not None:
            layers = _of_dated_bands(grid, bands)
        elif len(bands) > 1 and len({band.name for band in bands}) == 1 and not one_time:
            layers = [Layer(bands[0].name, grid, bands, (*range(1, len(bands) + 1),), BAND_ORDER)]
        else:
            layers = _at_one_time(grid, bands, date)
        for layer in layers:
            by_times[layer.times].append(layer)
    return _named_apart(list(by_times.values()))


def _of_dated_bands(grid: Grid, bands: list[Band]) -> list[Layer]:
    """If no date comes twice, what else the descriptions say names no layer, but a scene or so."""
    by_name = defaultdict(list)
    for band in bands:
        by_name[band.name].append(band)
    if len(by_name) > 1 and len({band.time for band in bands}) == len(bands):
        by_name = defaultdict(list, {"": bands})
    return [
        Layer(name, grid, own, tuple(band.time for band in own), BAND_DATES)
        for name, own in by_name.items()
    ]


def _at_one_time(grid: Grid, bands: list[Band], date: Any) -> list[Layer]:
    """A layer for each band."""
    names = [band.name for band in bands]
    if len(bands) > 1 and (len(set(names)) < len(names) or not all(names)):
        names = [f"band_{band.number}" for band in bands]
    times, source = ((date,), FILE_NAMES) if date else ((0,), NO_TIME)
    return [Layer(n, grid, [band], times, source) for n, band in zip(names, bands, strict=True)]


def _words(layer: Layer) -> list[str]:
    return re.split(r"[-_. ]+", stem_of(layer.file))


def _named_apart(scenes: list[Scene]) -> list[Scene]:
    """Where names come twice in a scene, the names of the files give new ones."""
    known: set[str] = set()
    for scene in scenes:
        if len({layer.name for layer in scene}) < len(scene):
            files = [layer.file for layer in scene]
            for k, own in enumerate(_differences(list(map(_words, scene)))):
                with_others = files.count(files[k]) > 1
                scene[k] = scene[k]._replace(name=f"{own}_{scene[k].name}" if with_others else own)
                known.add(own)
    for scene in scenes:
        words = f"_{'_'.join(_words(scene[0]))}_"
        if len(scene) == 1 and (found := [name for name in known if f"_{name}_" in words]):
            scene[0] = scene[0]._replace(name=max(found, key=len))  # the other layers are absent
    return [[layer._replace(name=layer.name or UNNAMED) for layer in scene] for scene in scenes]


def _differences(names: Sequence[list[str]]) -> list[str]:
    """Each without the words with which all start, and those with which all end."""

    def shared(lists: Sequence[list[str]]) -> int:
        columns = zip(*lists, strict=False)
        return len(list(takewhile(lambda words: len(set(words)) == 1, columns)))

    start = shared(names)
    end = shared([words[start:][::-1] for words in names])
    return ["_".join(words[start : len(words) - end]) for words in names]
