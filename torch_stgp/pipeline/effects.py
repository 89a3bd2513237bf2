"""What covariates add to the mean, on the model's scale. The Gaussian process takes the rest."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy
import pandas

from torch_stgp.data.covariates import Covariate, Variation, distinct_classes, values_at
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.support.figures import figure

_MOST_CLASSES = 60

Array = numpy.ndarray


class Kind(NamedTuple):
    """What a covariate was like in learning."""

    in_time: bool
    in_space: bool
    classes: Sequence[str] = ()  # if it is no number. The first is what the others are set against


class Term(NamedTuple):
    """A covariate as a number, under the values' own transform, or as one of its classes."""

    name: str
    transformed: bool = False
    of_class: int | None = None
    centre: float = 0.0
    coefficient: float = 0.0
    error: float = 0.0  # the standard error of the coefficient

    def of(self, values: Array, transform: Transform) -> Array:
        if self.of_class is not None:
            return (values == self.of_class) - self.centre
        return (transform.forward(values) if self.transformed else values) - self.centre


@dataclass(frozen=True)
class Effects:
    """Of all the covariates that were given.

    Attributes:
        terms: Those that are used.
        shares: For each covariate in use, the share of the values' variance that it accounts for.
        gain: By how much they cut the error in hidden cells, if that was measured.
    """

    kinds: Mapping[str, Kind] = field(default_factory=dict)
    terms: Sequence[Term] = ()
    shares: Mapping[str, float] = field(default_factory=dict)
    gain: float | None = None

    def __post_init__(self) -> None:
        for term in self.terms:
            if term.name not in self.kinds or not math.isfinite(term.coefficient * term.centre):
                raise ValueError(f"The effect of the covariate {term.name} is not a number.")

    @classmethod
    def offered_by(cls, panel: Panel) -> Self:
        """With no term yet. Only classes that have a reading can be learnt."""
        kinds, seen = {}, ~numpy.isnan(panel.values)
        for name in dict.fromkeys(each.name for each in panel.covariates):
            sources = _sources(panel, name)
            in_time, in_space = numpy.any([each.variation for each in sources], 0).tolist()
            classes = distinct_classes(label for each in sources for label in each.classes)
            kind = Kind(in_time, in_space, classes)
            if kind.classes:
                used = numpy.unique(_values(panel, name, kind, panel.times, panel, seen)[seen])
                kind = kind._replace(classes=[kind.classes[int(k)] for k in used])
            if len(kind.classes) > _MOST_CLASSES:
                raise ValueError(
                    f"The covariate {name} holds {len(kind.classes):,} different words, and can "
                    f"have {_MOST_CLASSES} classes at most."
                )
            kinds[name] = kind
        return cls(kinds)

    @property
    def used(self) -> list[str]:
        return list(dict.fromkeys(term.name for term in self.terms))

    def values(
        self, panel: Panel, name: str, times: pandas.Index, places: Places, needed: Any = True
    ) -> Array:
        """(N, P), of one of the `panel`'s covariates. It must be known in the `needed` cells."""
        return _values(panel, name, self.kinds[name], times, places, needed)

    def offsets(
        self,
        panel: Panel,
        transform: Transform,
        times: pandas.Index,
        places: Places,
        needed: Any = True,
    ) -> Array:
        """(N, P): the sum of all terms."""
        total = numpy.zeros((len(times), len(places.coordinates)))
        for name in self.used:
            values = self.values(panel, name, times, places, needed)
            for term in (each for each in self.terms if each.name == name):
                total += term.coefficient * term.of(values, transform)
        return total

    def sentences(self, transform: str) -> Iterator[str]:
        """What each covariate was worth."""
        scale = {"sqrt": "the root of ", "log": "the logarithm of "}.get(transform, "")
        for name, kind in self.kinds.items():
            if not (terms := [term for term in self.terms if term.name == name]):
                yield f"The covariate {name} added nothing clear, and is not used."
                continue
            if kind.classes:
                amounts = (
                    f"{kind.classes[t.of_class or 0]} adds {figure(t.coefficient, 3)}"
                    for t in terms
                )
                effect = f"Next to {kind.classes[0]}, {', '.join(amounts)}"
            else:
                own = f"{scale}it" if terms[0].transformed else "it"
                size, error = figure(terms[0].coefficient, 3), figure(terms[0].error, 2)
                effect = f"Each unit of {own} adds {size} ± {error}"
            share = f"{self.shares[name]:.0%}" if self.shares[name] >= 0.01 else "under 1%"
            yield (
                f"The covariate {name} accounts for {share} of the variance. "
                f"{effect} to {scale}the values."
            )
        if self.gain is not None and self.gain >= 0.005:
            yield f"With covariates, the error in hidden gaps is {self.gain:.0%} lower."

    def record(self) -> dict[str, Any]:
        kinds = {name: list(kind) for name, kind in self.kinds.items()}
        return vars(self) | {"kinds": kinds, "terms": list(map(list, self.terms))}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        kinds = {name: Kind(*kind) for name, kind in record["kinds"].items()}
        return cls(**record | {"kinds": kinds, "terms": [Term(*each) for each in record["terms"]]})


def _sources(panel: Panel, name: str) -> list[Covariate]:
    if not (found := [each for each in panel.covariates if each.name == name]):
        raise ValueError(
            f"The model needs the covariate {name}, which these data lack. Name its column, its "
            "variable or its file in `covariates`."
        )
    return found


def _values(
    panel: Panel, name: str, kind: Kind, times: pandas.Index, places: Places, needed: Any
) -> Array:
    sources = [each.among(kind.classes) for each in _sources(panel, name)]
    return values_at(sources, times, places, Variation(kind.in_time, kind.in_space), needed)
