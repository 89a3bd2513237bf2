"""Tiles cover everything, fit their memory, and fade into each other."""

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from torch_stgp.kernels.spatial import earth_centred
from torch_stgp.pipeline.tiles import patches, sizes, spans


@given(st.integers(1, 300), st.integers(8, 120), st.booleans())
def test_the_shares_on_an_axis_change_gently(length, core, joined):
    stretches = spans.Axis(length, core, 16, 12, joined).stretches()
    shares = numpy.zeros((len(stretches), length))
    for own, (positions, weights) in zip(shares, stretches, strict=True):
        assert len(set(positions)) == len(positions)
        own[positions] = weights
    assert shares.sum(0).min() > 0.2
    assert abs(numpy.diff(shares / shares.sum(0))).max(initial=0) < 0.1


def test_a_tile_at_the_date_line_reads_across_it():
    (first, weights), *_ = spans.Axis(100, 25, 16, 12, joined=True).stretches()
    assert list(first) == [*range(84, 100), *range(41)]
    assert weights[15] + weights[16] == pytest.approx(1.0)
    assert not weights[:4].any()


def test_a_span_also_reads_from_all_over_the_record():
    read = numpy.arange(1000) % 5 > 0
    cut = spans.spans_to_fill(read, 100, 32)
    assert set(numpy.concatenate([each.targets for each in cut])) == set(range(1000))
    for span in cut:
        assert list(span.rows[span.kept]) == list(span.targets)
        distant = span.rows[abs(span.rows - span.targets.mean()) > 70]
        assert read[distant].all()
        assert numpy.diff([0, *span.rows, 1000]).max() < 60


@given(
    st.integers(1, 5000),
    st.tuples(st.integers(2, 4000), st.integers(2, 4000)),
    st.sampled_from([10**9, 2 * 10**9, 16 * 10**9]),
)
def test_a_tile_of_a_grid_fits(rows, shape, memory):
    length, *sides = sizes.Budget(memory).cores_of_grid(rows, shape, 16, None)
    read = rows if length == rows else min(rows, length + 48)
    area = numpy.prod([min(n, side + 32) for n, side in zip(shape, sides, strict=True)])
    assert 500 * read * area + 550e6 < 0.9 * memory


def test_too_many_steps_for_any_tile():
    with pytest.raises(ValueError, match=r"Not even one tile fits in 2\.0 GB"):
        sizes.Budget(2 * 10**9, steps=10**6).cores_of_grid(10, (500, 500), 16, None)


def test_land_has_no_tiles():
    sea = numpy.zeros((120, 120), bool)
    sea[:20, :20] = True
    axes = [spans.Axis(120, 40, 16, 12)] * 2
    (only,) = patches.rectangles(axes, {"warmth": sea.ravel()}, None)
    assert list(only.targets) == list(numpy.flatnonzero(sea))


@pytest.mark.parametrize("seed", range(3))
def test_each_station_of_a_globe_is_estimated_among_its_neighbours(seed):
    random = numpy.random.default_rng(seed)
    east, north = random.uniform(-180, 180, 600), random.uniform(-90, 90, 600)
    east[:12], north[:12] = 180.0, 90.0  # at one place
    points, seen = earth_centred(east, north).numpy(), random.random(600) < 0.7
    network = patches.Network(points, numpy.arange(600), (600,))
    nearest = numpy.flatnonzero(seen)[cdist(points, points[seen]).argsort(1)[:, :20]]
    weights = numpy.zeros(600)
    for patch in patches.neighbourhoods(network, {"t": seen}, {"t": seen | True}, 60, None):
        weights[patch.targets] += patch.weights
        assert {*nearest[patch.targets].flat, *patch.targets} <= set(patch.cells["t"])
        assert len(patch.cells["t"]) < 300
    assert weights.min() > 0.5


def test_the_shares_of_stations_tiles_have_no_jump():
    points, seen = numpy.random.default_rng(0).random((300, 2)), {"t": numpy.ones(300, bool)}
    line = numpy.linspace([-0.2, 0.1], [1.2, 0.9], 5000)
    network, shares = patches.Network(points, numpy.arange(300), (300,)), []
    for patch in patches.neighbourhoods(network, seen, seen, 30, line):
        shares.append(numpy.bincount(patch.targets, patch.weights, len(line)))
    assert len(shares) > 2
    assert abs(numpy.diff(shares / numpy.sum(shares, 0))).max() < 0.05
