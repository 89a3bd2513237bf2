"""Compile every Triton kernel ahead of time, without a GPU, and report registers and spills."""

import argparse
import io
import os
import re
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)
os.environ.update(
    TRITON_ALWAYS_COMPILE="1", TRITON_DUMP_PTXAS_LOG="1", TRITON_DISABLE_LINE_INFO="1"
)

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from torch_stgp.kalman import triton_backend as backend
from torch_stgp.kalman.interface import Filters
from torch_stgp.kalman.triton_backend import kernels
from torch_stgp.kernels.state_space import StateSpace


def launches(size: int) -> list[tuple[Any, tuple[Any, ...], dict[str, Any]]]:
    """Every distinct launch that the back end's operations make, traced on meta tensors."""
    found = {}

    def record(kernel: Any, *arguments: Any, grid: Any, warmup: bool, **flags: Any) -> None:
        tensors = [a for a in (*arguments[0], *arguments) if isinstance(a, torch.Tensor)]
        if strays := [each.device for each in tensors if not each.is_meta]:
            raise AssertionError(f"{kernel.__name__} was handed a tensor on {strays[0]}")
        found[kernel.__name__, str(flags)] = kernel, arguments, flags

    table = torch.empty(2, size, size, dtype=torch.float64, device="meta")
    system = StateSpace(table, table, table.new_empty(9).long(), table.new_empty(size), (size,))
    filters, z = (
        Filters(system, table.new_empty(5), table.new_empty(9, 1)),
        table.new_empty(2, 9, 5),
    )
    with mock.patch.object(triton.JITFunction, "run", record):
        backend.filter(filters, z[:1])
        backend.filter(filters, z, keep_state=True)
        backend.smooth(filters, z, draw=True)
        for kind in ("precision", "variance", "explained", "explained_slope"):
            backend.smooth(filters, z, kind)
        for direction in (None, z[0]):
            backend.log_determinant_gradient(filters, filters.eigenvalues, direction)
        backend.multiply(system, z)
        backend.multiply_gradient(system, z, z)
        backend.propagate(system, table.new_empty(9, size, 5))
    defined = {
        k
        for k in vars(kernels).values()
        if isinstance(k, triton.JITFunction) and k.fn.__module__ == kernels.__name__
    }
    if unused := defined - {kernel for kernel, _, _ in found.values()}:
        raise AssertionError(f"No operation launched {unused}")
    return list(found.values())


def assembler_log(kernel: Any, arguments: Any, flags: dict[str, Any], capability: int) -> str:
    """Compile afresh, with the arguments specialised just as a launch would specialise them."""
    target = GPUTarget("cuda", capability, 32)
    compiler = make_backend(target)
    bind = create_function_from_signature(kernel.signature, kernel.params, compiler)
    options, *description = kernel._pack_args(compiler, flags, *bind(*arguments, **flags))
    with redirect_stdout(io.StringIO()) as log:
        triton.compile(ASTSource(kernel, *description), target, vars(options))
    return log.getvalue()


def resources(capability: int, size: int) -> Iterator[tuple[str, int, int]]:
    """Each kernel's name, registers for each thread, and bytes spilled."""
    for kernel, arguments, flags in launches(size):
        log = assembler_log(kernel, arguments, flags, capability)
        options = [
            value if name == "KIND" else name.lower()
            for name, value in flags.items()
            if value is True or name == "KIND"
        ]
        counts = (
            int(re.findall(pattern, log)[0])
            for pattern in (r"Used (\d+) reg", r"(\d+) bytes spill stores")
        )
        yield " ".join([kernel.__name__, *options]), next(counts), next(counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--capabilities", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--states", type=int, nargs="+", default=[2, 7, 16])
    options = parser.parse_args()
    table: dict[str, list[str]] = {"registers / bytes spilled": []}
    for capability in options.capabilities:
        for size in options.states:
            table["registers / bytes spilled"].append(f"sm_{capability} r={size}")
            for name, registers, spilled in resources(capability, size):
                table.setdefault(name, []).append(f"{registers} / {spilled}")
    for name, cells in table.items():
        print(f"{name:32}", *(f"{cell:>11}" for cell in cells))
