"""Chunks hold the weighted means of their tiles, and say how far those disagree."""

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_stgp.pipeline.tiles.accounts import Account, summed
from torch_stgp.pipeline.tiles.blending import Blender, Chunks, Overlap, Piece
from torch_stgp.pipeline.tiles.patches import Patch
from torch_stgp.pipeline.tiles.solving import Tile
from torch_stgp.pipeline.tiles.spans import Span
from torch_stgp.pipeline.validation import Validation

FIELDS = ["observed", "mean", "sd", "filled"]


@given(st.integers(0, 1000), st.tuples(*[st.integers(1, 8)] * 3))
def test_against_sums_over_the_whole_output(seed, sizes):
    random, chunks, pieces = numpy.random.default_rng(seed), Chunks((5, 6, 7), sizes), []
    fields, weights = numpy.full((3, 4, 5, 42), numpy.nan), numpy.zeros((3, 1, 5, 42))
    observed = numpy.where(random.random((5, 42)) < 0.5, numpy.nan, 7.0)
    for k in range(3):
        rows, cells = numpy.sort(random.permutation(5)[:4]), random.permutation(42)[:25]
        span = Span(rows, rows, rows, random.uniform(0.1, 1, 4))
        patch, own = (
            Patch((), {}, cells, random.uniform(0.1, 1, 25)),
            random.uniform(1, 2, (4, 4, 25)),
        )
        own[0] = observed[rows][:, cells]
        pieces.append(chunks.pieces(Tile(k, span, patch), cells, own[None]))
        fields[k][:, rows[:, None], cells] = own
        weights[k][:, rows[:, None], cells] = numpy.outer(span.weights, patch.weights)
    found, overlaps = numpy.empty((5, 5, 6, 7)), []
    for chunk in numpy.ndindex(chunks.counts):
        own = [each[chunk] for each in pieces if chunk in each]
        (found[:, *chunks.region(chunk)],), (overlap,) = Blender(chunks, FIELDS, [None]).blend(
            chunk, own
        )
        overlaps.append(overlap)

    tiles, gaps = (weights > 0).sum(0)[0], numpy.isnan(observed)
    mean, sd = (numpy.nansum(weights * fields, 0) / numpy.where(tiles, weights.sum(0), numpy.nan))[
        1:3
    ]
    known = numpy.where(tiles, observed, numpy.nan)
    spread = numpy.fmax.reduce(fields[:, 1]) - numpy.fmin.reduce(fields[:, 1])
    expected = (
        known,
        mean,
        sd,
        numpy.where(gaps, mean, known),
        numpy.where(tiles > 1, spread, numpy.nan),
    )
    numpy.testing.assert_allclose(found.reshape(5, 5, 42), expected, rtol=1e-12)
    shared = gaps & (tiles > 1)
    sums = (gaps & (tiles > 0)).sum(), shared.sum(), (spread / sd)[shared].sum()
    assert Overlap.total(overlaps)[:3] == pytest.approx(sums)


def blended(means, start):
    one = numpy.zeros(1, int), numpy.zeros(1, int), numpy.ones(1), numpy.full(1, 0.3)
    pieces = [Piece(*one, numpy.reshape([numpy.nan, m, 5.0, m], (1, 4, 1, 1))) for m in means]
    return Blender(Chunks((1, 1), (1, 1)), FIELDS, [start]).blend((0, 0), pieces)[0].ravel()


@pytest.mark.parametrize(("start", "mean"), [(0.0, 355.0), (-180.0, -5.0), (None, 175.0)])
def test_directions_meet_the_short_way_round(start, mean):
    assert blended([340.0, 10.0], start)[[1, 4]] == pytest.approx(
        [mean, 330 if start is None else 30]
    )


def test_a_bound_stays_a_bound():
    assert blended([0.1] * 7, None)[1] == 0.1


def test_what_tiles_say_is_said_once():
    scores = [
        Validation(100, 1.0, 0.9, "a", 2.0, False),
        Validation(300, 3.0, 0.98, "b", 2.0, True),
    ]
    notes = [
        ["Always.", "1 station has no height."],
        ["Always.", "12 station have no height.", "Once."],
    ]
    tiles = [Account.of(own, [], {"t": each}) for own, each in zip(notes, scores, strict=True)]
    total = summed([Account.from_record(each.record()) for each in tiles], Account.of([], [], {}))
    assert total.notes == [
        "Always.",
        "In 2 of 2 tiles, for example: 1 station has no height.",
        "In 1 of 2 tiles: Once.",
    ]
    assert total.scores["t"][:3] == pytest.approx((400, 7**0.5, 0.96))
    assert total.scores["t"].lost
