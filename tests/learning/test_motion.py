"""The steps that find a velocity and the ground beneath it, and that split a long record."""

import numpy
import pytest
import torch

from tests.pictures import drifting, field
from torch_stgp.learning.grids.ground import carried, levels_beneath
from torch_stgp.learning.grids.matching import Matches
from torch_stgp.learning.grids.motion import find_motion, lively_part
from torch_stgp.learning.grids.spells import spells_of
from torch_stgp.learning.grids.stack import Motion, Stack
from torch_stgp.learning.hiding import clouds
from torch_stgp.support.compass import heading
from torch_stgp.support.layout import Layout


def stack_of(images, times=None):
    (count, rows, columns), cells = images.shape, numpy.arange(images[0].size)
    layout = Layout(1.0 * numpy.arange(columns), 1.0 * numpy.arange(rows), cells, False)
    times = numpy.arange(count) if times is None else times
    return Stack(layout, torch.tensor(times).double(), images)


@pytest.mark.parametrize("seed", range(6))
def test_matching_finds_any_velocity_through_clouds_and_uneven_times(seed):
    random = numpy.random.default_rng(seed)
    velocity, days = random.uniform(-4, 4, 2), numpy.array([0, 1, 2, 4, 5, 6, 9, 10])
    images = drifting(velocity, days, (40, 48), seed=seed).values
    images[clouds(images.shape, 0.3, random)] = numpy.nan
    assert Matches(0.25 * days, 1e-9 * images).best() == pytest.approx(4 * velocity, abs=0.25)


@pytest.mark.parametrize("kind", ["constant", "noise", "at rest", "a plane that rises"])
def test_no_motion_is_seen_where_there_is_none(kind):
    random, shape = numpy.random.default_rng(0), (8, 28, 36)
    images = {
        "constant": numpy.ones(shape),
        "noise": random.standard_normal(shape),
        "at rest": drifting((0, 0), 8).values,
        "a plane that rises": numpy.indices(shape).sum(0) + 0.1 * random.standard_normal(shape),
    }[kind]
    assert find_motion(stack_of(images), clouds(shape, 0.15, random)) is None


def test_levels_hold_less_of_what_moves_than_means_do():
    weather, ground = drifting(memory=1.0).values, field(numpy.random.default_rng(3), (28, 36), 1.0)
    images, times, velocity = weather + 5 * ground, numpy.arange(12.0), numpy.array([1.3, -0.6])
    images[clouds(images.shape, 0.2, numpy.random.default_rng(4))] = numpy.nan
    errors = levels_beneath(times, images, velocity) - 5 * ground
    # The ground is fitted without bias, so its size does not matter.
    assert errors == pytest.approx(levels_beneath(times, images - 5 * ground, velocity), abs=1e-4)
    # An error does harm only as far as moving it along changes it.
    ours, of_means = (
        numpy.nanstd(carried(times[:2], numpy.stack([each, each]), velocity)[1] - each)
        for each in (errors, numpy.nanmean(images, 0) - 5 * ground)
    )
    assert ours < 0.8 * of_means


def test_motion_is_not_looked_for_in_a_dry_spell():
    images = drifting(count=40).values
    images[20:] = 0.0
    assert lively_part(stack_of(images)).times[0] < 18


@pytest.mark.parametrize("seed", range(8))
def test_spells_cover_each_time_once_and_let_nothing_come_back(seed):
    random = numpy.random.default_rng(seed)
    times = random.choice([1.0, 2.0, 60.0], 80, p=[0.9, 0.08, 0.02]).cumsum()
    motion = Motion(random.uniform(-2, 2, 2).tolist(), False)
    stack = stack_of(numpy.zeros((80, 20, 30)), times).moving(motion)
    query = numpy.arange(times[0], times[-1] + 100)
    spells = list(spells_of(stack, query))
    assert sorted(numpy.concatenate([spell.asked for spell in spells])) == list(range(len(query)))
    for asked, rows in spells:
        assert set(query[asked]) & set(times) <= set(times[rows])
        if len(times[rows]):
            part = stack.during(rows).lasting(query[asked])
            span = numpy.ptp([*times[rows], *query[asked]])
            assert part.lattice(None, 1.0).modes.time_to_return(motion.velocity) > span


def test_a_velocity_in_words():
    assert heading([0.0, -2.0], "m", "hour") == (
        "toward the south (180°, if y points north), at 2 m per hour (+0 in x, -2 in y)"
    )
    assert heading([-2.0, 1.0], "", "day", latitude=60.0) == (
        "toward the northwest (315°), at 157 km per day (-2° of longitude, +1° of latitude)"
    )
