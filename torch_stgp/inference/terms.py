"""Which summands of the temporal kernel a user means by a term."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch

from torch_stgp.kernels.base import Sum, TemporalKernel
from torch_stgp.kernels.summands import positions_of_parts, summands_of

# Positions among the `summands_of` the kernel, or None for all of mean + f.
Summands = frozenset[int] | None


def _equal(one: TemporalKernel, other: TemporalKernel) -> bool:
    def traits(kernel: TemporalKernel) -> list[Any]:
        settings = ("nu", "harmonics")
        return [(type(each), *map(vars(each).get, settings)) for each in kernel.modules()]

    pairs = zip(one.state_dict().values(), other.state_dict().values(), strict=False)
    return traits(one) == traits(other) and all(torch.equal(a.to(b), b) for a, b in pairs)


def term_of(term: Any, kernel: Any, originals: Sequence[TemporalKernel]) -> Summands:
    """`kernel` is a posterior's copy. A restored one has no `originals`, and goes by value."""
    if term is None:
        return None
    own, top = list(summands_of(kernel)), positions_of_parts(kernel) if type(kernel) is Sum else [0]
    found: list[int] = []
    if isinstance(term, Integral) and -len(top) <= int(term) < len(top):
        found = [top[int(term)]]
    elif isinstance(term, TemporalKernel):
        found = [k for k, each in enumerate(originals) if each is term]
        equal = [] if originals else [k for k, each in enumerate(own) if _equal(term, each)]
        found = found or equal * (len({own[k] for k in equal}) == 1)
        # A kernel that is a summand itself does not also stand for its uses within other summands.
        found = [k for k in found if k in top] or found
        if not found and type(term) is Sum:
            return frozenset().union(
                *(term_of(each, kernel, originals) or () for each in term.kernels)
            )
    if not found:
        names = ", ".join(f"{k} ({type(own[at]).__name__})" for k, at in enumerate(top))
        raise ValueError(
            f"term must be a summand of the temporal kernel, a sum of some, or the position of "
            f"one: {names}. Got {term if isinstance(term, Integral) else type(term).__name__}."
        )
    return frozenset(found)
