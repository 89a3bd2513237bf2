"""Whether images show a field that moves, how fast, and whether anything stands still beneath."""

from dataclasses import replace

import numpy

from torch_stgp.learning import settings
from torch_stgp.learning.calibration import is_clear_gain
from torch_stgp.learning.grids.ground import carried, levels_beneath
from torch_stgp.learning.grids.matching import Matches
from torch_stgp.learning.grids.stack import Motion, Stack
from torch_stgp.support.arrays import mean_of
from torch_stgp.support.layout import is_even

_LOOKED_AT = 2**20  # cells of all images, at most, to tell when they change

Array = numpy.ndarray


def can_move(stack: Stack) -> bool:
    layout = stack.layout
    if len(stack.times) < 2 or min(layout.shape) < settings.LEAST_SIDE_FOR_MOTION:
        return False
    return is_even(layout.x, stack.lattice(None, 1.0).period) and is_even(layout.y)


def lively_part(stack: Stack) -> Stack:
    """A window of a few images in a row: the last that change half as much as usual, or more.

    A dry spell shows no motion, and older images may show another.
    """
    count = min(settings.IMAGES_FOR_MOTION, len(stack.times))
    stride = 1 + int((stack.images.size / _LOOKED_AT) ** 0.5)
    changes = numpy.nansum(abs(numpy.diff(stack.images[:, ::stride, ::stride], axis=0)), (1, 2))
    sums = numpy.convolve(changes, numpy.ones(count - 1), "valid")
    first = numpy.flatnonzero(sums >= sums.mean() / 2)[-1]
    return stack.during(slice(first, first + count)).window()


def find_motion(stack: Stack, hidden: Array) -> Motion | None:
    """From the cells that are not `hidden` (N, R, C). None if none beats standing still."""
    visible = replace(stack, images=numpy.where(hidden, numpy.nan, stack.images))
    bare, grounded = (_search(visible, on_ground, numpy.zeros(2)) for on_ground in (False, True))
    if grounded is None:
        return bare and _motion(stack, bare, False)
    truth = stack.images
    before = _errors(visible, numpy.zeros(2) if bare is None else numpy.array(bare), truth, False)
    after = _errors(visible, numpy.array(grounded), truth, True)
    scored = hidden & ~numpy.isnan(before + after)
    if is_clear_gain(after[scored] ** 2, before[scored] ** 2):
        return _motion(stack, grounded, True)
    return bare and _motion(stack, bare, False)


def adapted(stack: Stack, learnt: Motion) -> Motion:
    """With the velocity that these images show, if that clearly suits them better."""
    if not can_move(stack) or len((part := lively_part(stack)).times) < 2:
        return learnt
    found = _search(part, learnt.on_ground, numpy.array(learnt.velocity) / stack.steps)
    return learnt if found is None else _motion(stack, found, learnt.on_ground)


def _motion(stack: Stack, cells: list[float], on_ground: bool) -> Motion:
    return Motion((cells * stack.steps).tolist(), on_ground)


def _search(stack: Stack, on_ground: bool, usual: Array) -> list[float] | None:
    """A velocity in cells that clearly beats the `usual` one."""
    times, images = stack.times.numpy(), stack.images
    if on_ground and len(times) < settings.LEAST_FOR_GROUND:
        return None
    matches = Matches(times, images - mean_of(images, 0) if on_ground else images)
    velocity = matches.best()
    if matches.score(velocity) < matches.score(numpy.zeros(2)) + settings.LEAST_GAIN_OF_MATCH:
        if not usual.any():
            return None
    elif on_ground:  # the means hold some of what moves, and so hold it back
        matches = Matches(times, images - levels_beneath(times, images, velocity))
        velocity = matches.best()
    gain = matches.score(velocity) - matches.score(usual)
    return velocity.tolist() if gain > settings.LEAST_GAIN_OF_MATCH else None


def _errors(stack: Stack, velocity: Array, truth: Array, on_ground: bool) -> Array:
    """(N, R, C): of carrying each image on to the next. They are NaN where it is not known."""
    times, images = stack.times.numpy(), stack.images
    levels = levels_beneath(times, images, velocity) if on_ground else 0.0
    return truth - levels - carried(times, images - levels, velocity)
