"""Answer a question about a stack of images: at once, or if they move then spell by spell."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy
import torch

from torch_stgp import kernels
from torch_stgp.kernels.by_scale import variances_by_term
from torch_stgp.kernels.lattice.sites import require_room
from torch_stgp.learning import settings
from torch_stgp.learning.geometry import Choices
from torch_stgp.learning.grids.estimate import Estimator, moved
from torch_stgp.learning.grids.ground import unseen_variances
from torch_stgp.learning.grids.motion import adapted
from torch_stgp.learning.grids.spells import spells_of
from torch_stgp.learning.grids.stack import Motion, Stack
from torch_stgp.learning.marginals import Answer, Question, Smoothed, smoothed
from torch_stgp.means.cells import CellMeans
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.settings import GapSettings, Report, worst
from torch_stgp.support import progress

Array = numpy.ndarray


def as_learnt(gp: SpatialTemporalGP, choices: Choices, stack: Stack) -> Stack:
    """At rest or moving, as the model is. Velocity and levels are those that suit these images."""
    if not isinstance(gp.spatial_kernel, kernels.MovingLattice):
        return stack
    velocity, on_ground = gp.spatial_kernel.velocity.tolist(), isinstance(gp.mean, CellMeans)
    fewer = len(stack.times) < choices.get("window", [0])[0]
    if on_ground and fewer and (levels := _learnt_levels(gp, stack)) is not None:
        above = replace(stack, images=stack.images - levels)
        return replace(stack.moving(adapted(above, Motion(velocity, False))), levels=levels)
    on_ground &= len(stack.times) > 1  # one image would be all level
    return stack.moving(adapted(stack, Motion(velocity, on_ground)))


def _learnt_levels(gp: Any, stack: Stack) -> Array | None:
    """(R, C), if the images lie on the model's own ground."""
    nodes = stack.lattice(None, 1.0).locations.to(gp.raw_noise.device)
    cells, sizes = gp.mean.cells(nodes), nodes.new_tensor(gp.mean.table.shape[::-1])
    levels = gp.mean(nodes, nodes[:0, 0]).cpu().numpy().reshape(stack.layout.shape)
    inside, rest = ((cells > -0.5) & (cells < sizes - 0.5)).all(), stack.images - levels
    if not (inside and numpy.nanvar(rest) < numpy.nanvar(stack.images)):
        return None
    return levels + numpy.nanmean(rest)


class _Part(NamedTuple):
    """One spell. Its question may have further times, of which those `kept` are wanted."""

    asked: Array  # the positions of these among the times of the whole question
    kept: Any
    rows: slice  # of the whole stack
    stack: Stack
    question: Question


def _settings(stack: Stack, question: Question) -> GapSettings:
    cells, on_grid = max(math.prod(stack.shape), 1), question.locations is None
    ahead = bool(question.query[0] > question.times[-1])
    if stack.velocity is None:
        usual = settings.lattice_settings(cells, question.seed, pooled=on_grid and not ahead)
        return settings.in_deviations(usual, of_samples=settings.SAMPLES_IN_CLOUDS)
    enclosed = not (ahead or stack.missing.any())
    return settings.moving_settings(cells, question.seed, on_grid, enclosed)


def _parts(stack: Stack, question: Question) -> Iterator[_Part]:
    spells = list(spells_of(stack, question.query))
    for asked, rows in spells if len(spells) == 1 else progress.each(spells):
        times, query, kept = question.times[rows], question.query[asked], slice(None)
        if len(spells) > 1 and numpy.isin(query, times).any():  # error bars take whole spells
            query = numpy.union1d(query, times)
            kept = query.searchsorted(question.query[asked])
        own = stack.during(rows).lasting(query)
        if own.velocity is not None:  # the plan of the job could not know its margins
            cells = (len(times) + len(query)) * math.prod(own.shape[1:])
            require_room(4 * cells, "the margin of this moving field", "Take a smaller `region`.")
        part = question._replace(
            times=times,
            values=question.values[rows],
            excess=None if question.excess is None else question.excess[rows],
            query=query,
            settings=question.settings or _settings(own, question),
        )
        yield _Part(asked, kept, rows, own, part)


def estimate(gp: SpatialTemporalGP, stack: Stack, choices: Choices, question: Question) -> Answer:
    """The `question` has a column for each node, and the answer one for each place."""
    if stack.velocity is not None:  # its own settings are rough enough for any purpose
        question = question._replace(settings=gp.gaps)
    places = stack.layout.cells if question.locations is None else question.locations
    (mean, variance), reports = numpy.empty((2, len(question.query), len(places))), []
    for part in _parts(stack, question):
        if len(part.stack.times):
            found = Estimator(gp, part.stack, choices, part.question).estimate()
        else:
            found = _prior(moved(gp, replace(stack, span=0.0)), stack, part.question)
        mean[part.asked], variance[part.asked] = found.mean[part.kept], found.variance[part.kept]
        reports.append(found.report)
    if stack.levels is not None and (never := numpy.asarray(stack.missing.all(0))).any():
        unseen = replace(stack, levels=unseen_variances(stack.levels, never)).mean()
        variance += unseen(_points(stack, question), None).numpy()
    return Answer(mean, variance, worst(reports))


def _points(stack: Stack, question: Question) -> torch.Tensor:
    return torch.tensor(stack.layout.nodes() if question.locations is None else question.locations)


def _prior(gp: Any, stack: Stack, question: Question) -> Answer:
    """For times that no image bears on."""
    prior, device = prior_of(gp), gp.raw_noise.device
    points, times = _points(stack, question).to(device), torch.tensor(question.query, device=device)
    sizes = torch.cat(prior.term_matrices(points, times, points[:1]))
    variance = variances_by_term(gp.temporal_kernel, times) @ sizes + gp.noise
    mean = prior.uncentre(points, times, points.new_zeros(len(times), len(points)))
    return Answer(mean.cpu().numpy(), variance.cpu().numpy(), Report())


def smooth(gp: SpatialTemporalGP, stack: Stack, question: Question, images: Array) -> Smoothed:
    """Estimate other `images` (K, N, R, C) as `estimate` would. Results are at all nodes."""
    # These need not have the model's units, so their tolerance must be relative to themselves.
    usual = settings.lattice_settings(math.prod(stack.shape), question.seed, pooled=True)
    question, places = question._replace(settings=question.settings or usual), question.locations
    points = stack.lattice(None, 1.0).locations if places is None else torch.tensor(places)
    means = numpy.zeros((len(images), len(question.query), len(points)))
    if stack.levels is not None and stack.velocity is not None:
        gappy, motion = numpy.where(stack.missing, numpy.nan, images), Motion(stack.velocity, True)
        grounds: Any = [replace(stack, images=each).moving(motion) for each in gappy]
        images = gappy - numpy.stack([each.levels for each in grounds])[:, None]
        means += numpy.stack([each.mean()(points, None) for each in grounds])[:, None]
    fields = images.reshape(*images.shape[:2], -1)
    weights, reports = numpy.zeros_like(fields), [Report()]
    for part in _parts(stack, question):
        if not len(part.stack.times):
            continue
        own_gp = moved(gp, part.stack)
        prior, nodes = prior_of(own_gp, part.question.settings), own_gp.spatial_kernel.locations
        found = smoothed(prior, nodes, part.question, fields[:, part.rows])
        means[:, part.asked] += found.means[:, part.kept]
        own = part.question.times >= question.query[part.asked].min()
        own |= not weights.any()
        weights[:, part.rows][:, own] = found.weights[:, own]
        reports.append(found.report)
    return Smoothed(means, weights, worst(reports))
