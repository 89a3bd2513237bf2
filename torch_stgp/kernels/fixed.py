"""Keep a fixed hyperparameter fixed while the model around it is frozen and unfrozen."""

from typing import Any, Self

from torch import Tensor, nn


class FixedParameter(nn.Parameter):
    """A parameter that is not to be learnt, such as a period.

    Tools freeze a model by switching off `requires_grad` in all its parameters, and unfreeze it by
    switching all on. This one notices the first step, and sits out the second. Switching it on
    without a freeze before still frees it.
    """

    _frozen = False

    def requires_grad_(self, mode: bool = True) -> Self:
        if mode and self._frozen:
            self._frozen = False
        else:
            self._frozen = not (mode or self.requires_grad)
            Tensor.requires_grad_(self, mode)
        return self

    requires_grad = property(Tensor.requires_grad.__get__, requires_grad_)  # type: ignore[attr-defined]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = super().__deepcopy__(memo)
        twin._frozen = self._frozen
        return twin

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return FixedParameter, (self.data, self.requires_grad), vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


def set_learnt(parameter: Tensor, learnt: bool) -> None:
    """Set `requires_grad` as it is meant, and not as a step of freezing or unfreezing."""
    Tensor.requires_grad_(parameter, learnt)
