"""Batched Kalman recursions with scalar output: one interface, three back ends."""

import importlib
import importlib.util
import os
import warnings
from functools import cache
from typing import cast

import torch

from torch_stgp.kalman.interface import Backend

BACKENDS = ("auto", "torch", "numba", "triton")


@cache
def _cuda_backend() -> str:
    if importlib.util.find_spec("triton") is not None:
        return "triton"
    warnings.warn(
        "Triton is not installed, so CUDA tensors run on the slower 'torch' back end.", stacklevel=2
    )
    return "torch"


def backend_name(requested: str, device: torch.device) -> str:
    """The back end that runs tensors on `device` when `requested` is asked for."""
    if requested not in BACKENDS:
        raise ValueError(f"backend must be one of {BACKENDS}, got {requested!r}.")
    if requested == "auto":
        if device.type == "cuda":
            return _cuda_backend()
        return "numba" if device.type == "cpu" else "torch"
    if requested == "numba" and device.type != "cpu":
        raise ValueError(f"backend 'numba' needs CPU tensors, got {device}. Use backend='auto'.")
    if requested == "triton" and importlib.util.find_spec("triton") is None:
        raise ValueError("backend 'triton' needs Triton, which is not installed. Use 'auto'.")
    if (
        requested == "triton"
        and device.type != "cuda"
        and os.environ.get("TRITON_INTERPRET") != "1"
    ):
        raise ValueError(f"backend 'triton' needs CUDA tensors, got {device}. Use backend='auto'.")
    return requested


def get_backend(requested: str, device: torch.device) -> Backend:
    """Import a back end on first use."""
    name = backend_name(requested, device)
    return cast(Backend, importlib.import_module(f"torch_stgp.kalman.{name}_backend"))
