"""Split a batch into the groups that are solved together.

A `Smoother` serves members with the same gaps and times, which share all covariance work. A
`WindowSmoother` serves any short members, so that building the model is paid for only once.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.inference.inputs import Data
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.smoother import Smoother
from torch_stgp.inference.windows import WindowSmoother
from torch_stgp.support.devices import batch_scale

# On the CPU, beyond each of these the work outweighs the cost of building the model once more.
_SHORT = 2**13  # cells of a member, whatever its gaps
_LIGHT = 2**22  # its cells times its gaps
_WASTE = 2e8  # multiplications to factorise gaps, which stacking would add


class Group(NamedTuple):
    kind: type[Smoother]
    members: list[int]


def condition(prior: Prior, data: Data, groups: list[Group] | None = None) -> list[Smoother]:
    """A smoother for each of the `groups`, which by default cover the batch."""
    centred = prior.centre(data.locations, data.times, data.values)
    return [kind(prior, data, centred, members) for kind, members in groups or split(prior, data)]


def split(prior: Prior, data: Data, questions: bool = False) -> list[Group]:
    """Members are stacked unless that would be slower, or would cost them the exact route.

    With `questions`, the groups are to serve a posterior, and not only the likelihood.
    """
    everyone, shared_times = list(range(len(data.values))), data.times.ndim == 1
    if data.complete:
        return [Group(Smoother if shared_times else WindowSmoother, everyone)]
    alike = data.alike()
    seen = ~data.values.isnan().flatten(1).all(1)
    if len(alike) == 1:
        return [Group(Smoother if shared_times and seen[0] else WindowSmoother, everyone)]

    counts = [prior.gap_counts(data, stacked=stacked) for stacked in (False, True)]
    alone, stacked, observed = torch.stack([*counts, seen]).tolist()
    nodes = prior.space.nodes(data.locations)
    cells = data.values.shape[1] * (nodes.size if nodes else len(data.locations))
    groups, exact, iterative = list[Group](), list[int](), list[int]()
    for members in alike:
        first = members[0]
        worth_it = _stacks(prior, cells, len(members), alone[first], stacked[first])
        if observed[first] and not worth_it:
            groups.append(Group(Smoother if shared_times else WindowSmoother, members))
        else:
            (exact if stacked[first] <= prior.settings.exact_limit else iterative).extend(members)
    stacks = _by_size(exact, stacked, cells) if questions and data.values.is_cpu else [exact]
    return groups + [Group(WindowSmoother, sorted(each)) for each in (*stacks, iterative) if each]


def _by_size(members: list[int], gaps: list[int], cells: int) -> list[list[int]]:
    """A variance takes as many passes over a stack as its worst member has gaps.

    So a new stack starts where that saves enough of them.
    """
    stacks: list[list[int]] = []
    for done, member in enumerate(sorted(members, key=gaps.__getitem__, reverse=True)):
        most = gaps[stacks[-1][0]] if stacks else math.inf
        saved = (most - gaps[member]) * (len(members) - done) * cells
        if 2 * gaps[member] < most and saved > _LIGHT / 8:
            stacks.append([])
        stacks[-1].append(member)
    return stacks


def _stacks(prior: Prior, cells: int, members: int, alone: int, stacked: int) -> bool:
    """Whether to stack so many `members` with the same gaps.

    Each has `alone` gaps if they are solved by themselves, and `stacked` gaps in a stack.
    """
    limit, scale = prior.settings.exact_limit, batch_scale(prior.raw_noise.device)
    # The preconditioner of a basis with fixed modes would link the windows.
    if stacked > limit and (alone <= limit or prior.space.fixed_modes):
        return False
    light = cells <= _SHORT * scale or cells * stacked <= _LIGHT * scale
    # Alone, they would share one factor and one set of passes for their variances.
    factorising = members * min(stacked, limit) ** 3 - min(alone, limit) ** 3
    passes = (members - 1) * cells * min(stacked, limit)
    patience = 1 if prior.raw_noise.is_cpu else 16 * scale  # a GPU loses more by further launches
    return light and factorising <= _WASTE * patience and passes <= _LIGHT / 8 * patience


def assemble(members: list[list[int]], parts: list[Tensor]) -> Tensor:
    """Put the groups' results, each (members or 1, ...), back in the order of the batch."""
    parts = [part.expand(len(m), *part.shape[1:]) for m, part in zip(members, parts, strict=True)]
    if len(parts) == 1:
        return parts[0]
    order = torch.tensor([member for group in members for member in group], device=parts[0].device)
    return torch.cat(parts)[order.argsort()]
