"""What tiles have to say of their work, and how that is summed up for the whole job."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple, Self

import numpy

from torch_stgp.pipeline.validation import Validation, ValidationWarning
from torch_stgp.solvers.gaps.settings import Report, worst
from torch_stgp.support.figures import counted


class Account(NamedTuple):
    """`scores` are by quantity. `warned` are the texts of any warnings."""

    notes: list[str]
    warned: list[str]
    scores: dict[str, Validation]
    report: Report

    @classmethod
    def of(
        cls,
        notes: Iterable[str],
        caught: Iterable[warnings.WarningMessage],
        scores: Mapping[str, Validation | None],
        reports: Sequence[Report] = (),
    ) -> Self:
        """What one tile's validation warns of is among its notes. Only that of all is a warning."""
        warned = [str(each.message) for each in caught if each.category is not ValidationWarning]
        return cls(
            notes=list(dict.fromkeys(notes)),
            warned=list(dict.fromkeys(warned)),
            scores={name: each for name, each in scores.items() if each},
            report=worst([Report(), *reports]),
        )

    def record(self) -> dict[str, Any]:
        return self._asdict() | {"report": asdict(self.report)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        scores = {name: Validation(*each) for name, each in record["scores"].items()}
        return cls(record["notes"], record["warned"], scores, Report(**record["report"]))


def summed(tiles: Sequence[Account], shared: Account) -> Account:
    """Of all `tiles`, in their order, and of the model that they may have `shared`."""
    scores = defaultdict(list)
    for account in (shared, *tiles):
        for name, each in account.scores.items():
            scores[name].append(each)
    notes, warned = (_once_each([getattr(a, n) for a in tiles]) for n in ("notes", "warned"))
    return Account(
        notes=list(dict.fromkeys([*shared.notes, *notes])),
        warned=[*shared.warned, *warned],
        scores={name: _pooled(each) for name, each in scores.items()},
        report=worst([each.report for each in (shared, *tiles)]),
    )


def kind_of(text: str) -> str:
    """It is the same for texts that differ only in their numbers."""
    return re.sub(r"-?\d[\d,.]*|\b(has|have|is|are)\b", "", text)


def _once_each(texts: Sequence[Sequence[str]]) -> list[str]:
    """From the `texts` of each tile. Of those of one kind, the first."""
    kinds = defaultdict(list)
    for tile, own in enumerate(texts):
        for text in own:
            kinds[kind_of(text)].append((tile, text))
    found = []
    for said in kinds.values():
        count, alike = len({tile for tile, _ in said}), len({text for _, text in said}) == 1
        where = f"In {count:,} of {counted(len(texts), 'tile')}{'' if alike else ', for example'}: "
        found.append(where * (count < len(texts) or not alike) + said[0][1])
    return found


def _pooled(scores: list[Validation]) -> Validation:
    cells = [each.cells for each in scores]
    rmse, baseline_rmse = (
        float(numpy.average([getattr(each, name) ** 2 for each in scores], weights=cells) ** 0.5)
        for name in ("rmse", "baseline_rmse")
    )
    names = {each.baseline for each in scores}
    return Validation(
        cells=sum(cells),
        rmse=rmse,
        coverage=float(numpy.average([each.coverage for each in scores], weights=cells)),
        baseline=names.pop() if len(names) == 1 else "whichever did best in each tile",
        baseline_rmse=baseline_rmse,
        lost=rmse > baseline_rmse and any(each.lost for each in scores),
    )
