"""Compile the CUDA kernels without a GPU, and count what their machine code holds."""

import argparse
import os
import re
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

os.environ.pop("TRITON_INTERPRET", None)

import torch
import triton
from triton.backends.compiler import GPUTarget

from torch_stgp import kernels
from torch_stgp.kalman import triton_backend as backend
from torch_stgp.kalman.interface import Filters
from torch_stgp.kalman.triton_backend import kernels as sources
from torch_stgp.kernels.state_space import StateSpace
from torch_stgp.learning.dynamics import Dynamics
from torch_stgp.learning.grids.patterns import Patterns
from torch_stgp.learning.stations.simple import default_model
from torch_stgp.solvers.temporal import realise

TIMES = torch.arange(40.0).double()


def _simple(*periods: float) -> kernels.TemporalKernel:
    return default_model(
        torch.eye(2), TIMES, TIMES.outer(TIMES[:2]), periods=periods
    ).temporal_kernel


def _images() -> kernels.TemporalKernel:
    knots, ones = TIMES[1:3] / 100, torch.ones(16, len(TIMES)).double()
    lattice = kernels.Lattice(range(4), range(4), lengthscale=1.0)
    return Patterns(TIMES, ones, knots, ones[:, :2], 1.0).model(lattice).temporal_kernel


# `default_model` with one and two periods. Then what the command line learns: for stations with a
# year, with a day too, and for images at most.
MODELS: dict[str, Callable[[], kernels.TemporalKernel]] = {
    "7": lambda: _simple(12.0),
    "12": lambda: _simple(12.0, 7.0),
    "daily": lambda: Dynamics.start(TIMES, [12.0, 6.0]).kernel(1.0),
    "hourly": lambda: Dynamics.start(TIMES, [12.0, 6.0, 24.0, 8.0]).kernel(1.0),
    "images": _images,
}


class Counts(NamedTuple):
    """Of a whole kernel. All but the time loop is loading and storing what it carries."""

    instructions: int
    barriers: int
    shuffles: int
    registers: int
    spills: int  # loads and stores of local memory


class Compiled(NamedTuple):
    kernel: Any
    seconds: float  # of processor time


def compiler_for(capability: int) -> Any:
    return triton.compiler.make_backend(GPUTarget("cuda", capability, 32))


@contextmanager
def offline(capability: int, launched: Callable[..., None]) -> Iterator[None]:
    """Compile just as a launch would, and call `launched(form, compile, programs, arguments)`."""
    real = sources.kernel

    class Kernel(NamedTuple):
        form: sources.Form

        def __getitem__(self, grid: Any) -> Any:  # type: ignore[override]
            def run(*arguments: Any, **options: Any) -> None:
                def compiled() -> Any:
                    return real(form).run(*arguments, grid=grid, warmup=True, **options)

                launched(form, compiled, grid[0], arguments)

            (form,) = self
            return run

    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
        get_current_target=lambda: compiler_for(capability).target,
    )
    triton.runtime.driver.set_active(driver)
    with mock.patch.object(sources, "kernel", Kernel):
        yield


def _work(system: StateSpace, everything: bool) -> None:
    """On meta tensors: the filter, the smoother with variances, and the likelihood's gradient."""
    steps, modes = 10**5 if everything else 100, 16
    parts = [each.detach().to("meta") for each in system[:4]]
    parts[2] = parts[2].new_empty(steps)
    system, z = StateSpace(*parts, *system[4:]), parts[0].new_empty(1, steps, modes)
    system = system.weighted(z.new_empty(modes, len(system.terms)) if system.terms else None)
    filters = Filters(system, z[0, 0], z[0, :, :1])
    backend.smooth(filters, z, "explained")
    backend.log_determinant_gradient(filters, z[0, 0])
    backend.square_gradient(system, z, z[:, 0])
    if everything:
        backend.solver(filters, torch.inf).spread(z)
        backend.multiply(system, z)
        backend.propagate(system, z.new_empty(steps, len(system.observation), modes))
        backend.smooth(filters, z[:0], "explained_slope")
        backend.log_determinant_gradient(filters, z[0, 0], z[0])


def counts_in(cubin: bytes) -> dict[str, Counts]:
    """Of each function in some machine code."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-sass", "-res-usage", file.name]
        text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, found = dict(re.findall(r"Function (\w+):\s+REG:(\d+)", text)), {}
    for code in text.split("Function : ")[1:]:
        seen = Counter(re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@\S+\s+)?([A-Z]\w+)", code))
        name, spills = code.split()[0], seen["LDL"] + seen["STL"]
        found[name] = Counts(seen.total(), seen["BAR"], seen["SHFL"], int(registers[name]), spills)
    return found


def _name(form: sources.Form) -> str:
    given = {"scales", *backend.steps.inputs_of(form.step)}
    outputs = [array.name for array in form.arrays if array.name not in given]
    return f"{'dual ' * form.dual}{form.step.__name__} -> {', '.join(outputs) or 'its end'}"


def compile_afresh(model: str, capability: int, everything: bool = False) -> dict[str, Compiled]:
    """Each kernel, by name. `everything` adds scans, products and dual numbers."""
    found = {}

    def launched(form: sources.Form, compiled: Callable[[], Any], *_: Any) -> None:
        if (name := _name(form)) not in found:
            started = sum(os.times()[:4])
            found[name] = Compiled(compiled(), round(sum(os.times()[:4]) - started, 1))

    with offline(capability, launched), triton.knobs.compilation.scope():
        triton.knobs.compilation.always_compile = True
        _work(realise(MODELS[model](), TIMES), everything)
    return found


def table(compiled: dict[str, Compiled]) -> str:
    lines = [("kernel", *Counts._fields, "seconds")]
    for name, (kernel, seconds) in compiled.items():
        lines += [(name, *each, seconds) for each in counts_in(kernel.asm["cubin"]).values()]
    return "\n".join(f"{name:48}" + "".join(f"{n:>13}" for n in rest) for name, *rest in lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--capabilities", type=int, nargs="+", default=[80, 89, 90])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--everything", action="store_true", help="scans and dual numbers too")
    options = parser.parse_args()
    for capability in options.capabilities:
        for model in options.models:
            compiled = compile_afresh(model, capability, options.everything)
            print(f"\nsm_{capability}, {model}\n{table(compiled)}", flush=True)
