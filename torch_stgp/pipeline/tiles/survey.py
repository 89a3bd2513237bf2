"""A first pass over the data: where and when they have values, and which values those are."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy

from torch_stgp.data.parts.source import Loaded, Source
from torch_stgp.pipeline.tiles.workers import Call, quietly, results_of
from torch_stgp.support import progress

_BLOCK = 3_000_000  # cells of all quantities, which are read at once
_SAMPLE = 1_000_000  # cells. Of smaller data, all values are kept
_EXTREMES = 20  # at each end, which the sample always has

Array = numpy.ndarray


class Survey(NamedTuple):
    """Of Q quantities, at N times, in C cells.

    Attributes:
        counts: (Q, C): how many values each cell has, or -1 if it is no place of the data.
        read: (N,): whether any has a value at that time.
        samples: Of each quantity's values, with the extremes.
        notes: What the readers said of the blocks.
    """

    counts: Array
    read: Array
    samples: list[Array]
    notes: list[str]


class _Tally(NamedTuple):
    """Of one quantity in one block."""

    cells: Array
    counts: Array
    rows: Array  # those with a value
    sample: Array
    extremes: Array
    notes: tuple[str, ...]


def survey(source: Source, client: Any) -> Survey:
    """The result does not depend on the order in which the blocks finish."""
    outline = source.outline
    counts = numpy.full((len(outline.quantities), outline.size), -1, numpy.int32)
    read, notes = numpy.zeros(len(outline.times), bool), set[str]()
    samples, extremes = [list[Array]() for _ in counts], [numpy.zeros(0) for _ in counts]
    blocks = list(_blocks(len(read), outline.shape, _BLOCK // len(counts)))
    share = _SAMPLE / (len(read) * outline.size)

    def calls() -> Iterator[Call]:
        for seed, (rows, *window) in enumerate(blocks):
            load, data = source.part(rows, tuple(window))
            yield Call(partial(_tallies, load, rows, share, seed), data)

    with progress.task():
        for done, tallies in enumerate(results_of(client, calls()), 1):
            for k, tally in enumerate(tallies):
                counts[k, tally.cells] = counts[k, tally.cells].clip(0) + tally.counts
                read[tally.rows] = True
                samples[k].append(tally.sample)
                extremes[k] = _ends(numpy.append(extremes[k], tally.extremes))
                notes.update(tally.notes)
            progress.reached(done / len(blocks), "surveying")
    whole = [
        numpy.sort(numpy.concatenate([*own, ends[: len(ends) * (share < 1)]]))
        for own, ends in zip(samples, extremes, strict=True)
    ]
    return Survey(counts, read, whole, sorted(notes))


def _blocks(rows: int, shape: tuple[int, ...], cells: int) -> Iterator[tuple[Array, ...]]:
    """Whole images as far as they fit, since files mostly hold one after the other."""
    across = min(shape[-1], cells)
    sizes = [max(1, cells // math.prod(shape)), *[cells // across] * (len(shape) - 1), across]
    return product(
        *(
            numpy.array_split(numpy.arange(length), math.ceil(length / size))
            for length, size in zip((rows, *shape), sizes, strict=True)
        )
    )


def _ends(values: Array) -> Array:
    if len(values) <= 2 * _EXTREMES:
        return values
    values = numpy.partition(values, [_EXTREMES, -_EXTREMES])
    return numpy.append(values[:_EXTREMES], values[-_EXTREMES:])


def _tallies(
    load: Callable[[Any], Loaded], rows: Array, share: float, seed: int, data: Any
) -> list[_Tally]:
    with quietly():
        panels, cells = load(data)
    random, tallies = numpy.random.default_rng(seed), []
    for name, panel in panels.items():
        values = panel.values[seen := ~numpy.isnan(panel.values)]
        sample = values[random.random(len(values)) < share]
        tallies.append(
            _Tally(cells[name], seen.sum(0), rows[seen.any(1)], sample, _ends(values), panel.notes)
        )
    return tallies
