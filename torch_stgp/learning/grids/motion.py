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
_LIVELY = 0.8  # of the mean change

Array = numpy.ndarray


def can_move(stack: Stack) -> bool:
    layout = stack.layout
    if len(stack.times) < 2 or min(layout.shape) < settings.LEAST_SIDE_FOR_MOTION:
        return False
    return is_even(layout.x, stack.lattice(None, 1.0).period) and is_even(layout.y)


def lively_part(stack: Stack) -> Stack:
    """A window of a few images in a row: the last that change about as much as usual.

    A dry spell shows no motion, and older images may show another.
    """
    count = min(settings.IMAGES_FOR_MOTION, len(stack.times))
    stride = 1 + int((stack.images.size / _LOOKED_AT) ** 0.5)
    changes = numpy.nansum(abs(numpy.diff(stack.images[:, ::stride, ::stride], axis=0)), (1, 2))
    sums = numpy.convolve(changes, numpy.ones(count - 1), "valid")
    first = numpy.flatnonzero(sums >= _LIVELY * sums.mean())[-1]
    return stack.during(slice(first, first + count)).window()


def find_motion(stack: Stack, hidden: Array) -> Motion | None:
    """From the cells that are not `hidden` (N, R, C). None if no velocity clearly beats rest."""
    visible = replace(stack, images=numpy.where(hidden, numpy.nan, stack.images))
    bare, grounded = (_search(visible, Motion([0.0, 0.0], each)) for each in (False, True))
    if grounded is None:
        return bare
    before = _errors(visible, bare or Motion([0.0, 0.0], False), stack.images)
    after = _errors(visible, grounded, stack.images)
    scored = hidden & ~numpy.isnan(before + after)
    return grounded if is_clear_gain(after[scored] ** 2, before[scored] ** 2) else bare


def adapted(stack: Stack, usual: Motion) -> Motion:
    """With the velocity that these images show, if that clearly suits them better."""
    if not (can_move(stack) and can_move(part := lively_part(stack))):
        return usual
    return _search(part, usual) or usual


def _search(stack: Stack, usual: Motion) -> Motion | None:
    """Of the same kind as the `usual` motion, if another velocity is clearly better."""
    times, images, on_ground = stack.times.numpy(), stack.images, usual.on_ground
    if on_ground and len(times) < settings.LEAST_FOR_GROUND:
        return None

    def gains(matches: Matches, velocity: Array, before: Array) -> bool:
        return bool(matches.score(velocity) - matches.score(before) > settings.LEAST_GAIN_OF_MATCH)

    matches = Matches(times, images - mean_of(images, 0) if on_ground else images)
    velocity = matches.best()
    if on_ground and gains(matches, velocity, numpy.zeros(2)):
        # The means hold some of what moves, and so hold it back.
        matches = Matches(times, images - levels_beneath(times, images, velocity))
        velocity = matches.best()
    if not gains(matches, velocity, usual.velocity / stack.steps):
        return None
    return Motion((velocity * stack.steps).tolist(), on_ground)


def _errors(stack: Stack, motion: Motion, truth: Array) -> Array:
    """(N, R, C): of carrying each image on to the next. They are NaN where it is not known."""
    levels = stack.moving(motion).levels if motion.on_ground else 0.0
    velocity = motion.velocity / stack.steps
    return truth - levels - carried(stack.times.numpy(), stack.images - levels, velocity)
