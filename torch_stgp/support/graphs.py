"""Questions about autograd's state."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def keeps_graph() -> bool:
    """During a backward pass, whether it was called with `retain_graph`.

    Torch has no public way to ask. Should this one go, graphs are kept, which only costs memory.
    """
    return getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)()


def has_tangent(tensor: Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None


def refuse_transforms(*tensors: Tensor) -> None:
    """The route depends on the data, and the filters need a tensor's memory."""
    wrapped = getattr(torch._C._functorch, "is_functorch_wrapped_tensor", lambda _: False)
    if any(map(wrapped, tensors)):
        raise NotImplementedError(
            "torch_stgp does not run under torch.func or vmap. Use reverse mode: backward() or "
            "torch.autograd.grad. For a batch, give values leading axes."
        )


def refuse_tangents(*tensors: Tensor) -> None:
    """The hand-derived rules run backwards only, and a tangent would get lost in them."""
    refuse_transforms(*tensors)
    if any(map(has_tangent, tensors)):
        raise NotImplementedError(
            "torch_stgp has no forward-mode derivative here. Use reverse mode: backward() or "
            "torch.autograd.grad."
        )


def leaves_of(*tensors: Tensor) -> list[Tensor]:
    """The tensors in which a backward pass from `tensors` would end."""
    seen = {each.grad_fn for each in tensors if each.grad_fn is not None}
    waiting = list(seen)
    while waiting:
        fresh = {node for node, _ in waiting.pop().next_functions if node is not None} - seen
        waiting += fresh
        seen |= fresh
    own = [each for each in tensors if each.requires_grad and each.grad_fn is None]
    return own + [node.variable for node in seen if hasattr(node, "variable")]
