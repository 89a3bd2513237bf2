"""The kernels as the compiler leaves them. This needs a process without Triton's interpreter."""

import re
from functools import cache

import pytest
import torch

from scripts import compile_triton
from tests.gpu.ptx import Machine
from tests.oracle import assert_close
from tests.problems import BY_SCALE, KERNELS, random
from torch_stgp.kalman import torch_backend, triton_backend
from torch_stgp.kalman.interface import Filters, State, Unavailable
from torch_stgp.kalman.triton_backend import scans
from torch_stgp.kalman.weighted import Weighted
from torch_stgp.solvers.temporal import realise

CAPABILITIES = 80, 89, 90
STEPS, MODES = 8, 13  # so that the last chunk and the last program are partly empty
compile_afresh = cache(compile_triton.compile_afresh)


def entry(kernel):
    """Its PTX, without the header and the numbers of source lines."""
    text = re.search(r"(?ms)^\.visible \.entry.*?^}", kernel.asm["ptx"])[0]
    return re.sub(r"\s*\.loc\s.*", "", text)


def assembled(kernels, capability):
    """As one module, since the disassembler takes a second to start."""
    backend = compile_triton.compiler_for(capability)
    header = re.search(r"(?s)\.version.*\.address_size 64", kernels[0].asm["ptx"])[0]
    entries = [
        entry(each).replace(f".entry {each.name}", f".entry k{k}") for k, each in enumerate(kernels)
    ]
    options = backend.parse_options({})
    return backend.make_cubin("\n".join([header, *entries]), {}, options, capability)


@pytest.mark.parametrize("capability", CAPABILITIES[1:])
def test_counts_need_triton_only_once(capability):
    """It writes the same PTX for each capability, so only the assembler's work differs."""
    first, own = (
        [each.kernel for each in compile_afresh("7", n).values()] for n in (80, capability)
    )
    assert list(map(entry, own)) == list(map(entry, first))
    together = compile_triton.counts_in(assembled(first, capability))
    assert [together["k0"]] == [*compile_triton.counts_in(own[0].asm["cubin"]).values()]


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("model", compile_triton.MODELS)
def test_counts(model, capability):
    kernels = [each.kernel for each in compile_afresh(model, 80).values()]
    names = {each.name for each in kernels}
    assert names >= {"covariance", "mean", "adjoint", "information", "log_determinant_gradient"}
    counts = compile_triton.counts_in(assembled(kernels, capability))
    assert len(counts) == len(kernels)
    for each in counts.values():
        assert each.instructions > 50
        assert each.barriers == each.shuffles == 0
        assert model != "7" or not each.spills


@pytest.fixture
def executed():
    """Launches run their PTX."""
    machine = cache(Machine)

    def launched(form, compiled, programs, arguments):
        machine(compiled().asm["ptx"]).launch(programs, arguments)

    with compile_triton.offline(80, launched), torch.no_grad():
        yield


def filters_of(layout):
    times = torch.tensor([0, 1, 2, 3, 5, 7, 7, 8])
    name = {"shared": "paper", "own": "constant+matern", "weights": "by-scale"}[layout]
    system = realise((KERNELS | BY_SCALE)[name](), times)
    if layout == "weights":
        system = system.weighted(random(MODES, len(system.terms)).exp())
    if layout == "own":
        scales = random(MODES, 1, 1, 1).sigmoid()
        system = system.with_tables(scales * system.transitions, system.process_noise / scales)
    observed = random(STEPS, MODES if layout == "own" else 1, seed=1) > -0.7
    return Filters(system, (2 * random(MODES, seed=2)).exp(), observed.double())


def results(backend, filters):
    system, z = filters.system, random(2, STEPS, MODES, seed=3)
    size, solver = len(system.observation), backend.solver(filters, 1e9)
    start = torch_backend.resume(filters, z, State.zero(2, z[0, 0], size))[0]
    state, whitened = backend.resume(filters, z.flip(1), start)
    yield from (*state, whitened, *backend.filter(filters, z))
    yield from (
        solver.solve(z),
        solver.solve(z, True),
        solver.spread(z),
        backend.multiply(system, z),
    )
    for kind in ("precision", "variance", "explained", "explained_slope"):
        yield backend.smooth(filters, z[:0], kind).diagonal
    if system.transitions.ndim == 3:
        yield backend.propagate(system, random(STEPS, size, 5))
    blocks = torch.block_diag(*(torch.ones(n, n) for n in system.blocks))
    for (transitions, noise, *weights), *others in [
        backend.log_determinant_gradient(filters, z[0, 0]),
        backend.log_determinant_gradient(filters, z[0, 0], z[1]),
        backend.square_gradient(system, z, z[:, 0]),
        [backend.multiply_gradient(system, z, z.flip(0, 1))],
    ]:
        yield from (blocks * transitions, blocks * (noise + noise.mT), *weights, *others)


@pytest.mark.parametrize(("layout", "chunks"), [("shared", 1), ("own", 3), ("weights", 3)])
def test_ptx_equals_the_plain_back_end(layout, chunks, executed, monkeypatch):
    monkeypatch.setattr(scans, "chunks_for", lambda *_: chunks)
    filters = filters_of(layout)
    expected = results(Weighted(torch_backend), filters)
    for got, wanted in zip(results(triton_backend, filters), expected, strict=True):
        assert_close(got, wanted, 1e-11)


@pytest.mark.parametrize(("out", "fault"), [((1, 1, MODES), "a race"), ((1, 7, MODES), "bounds")])
def test_ptx_faults_are_seen(out, fault, executed):
    system, z = filters_of("shared").system, random(1, STEPS, 7, MODES)
    with pytest.raises(Unavailable, match=fault):
        scans.launch(
            scans.steps.respond, system, random(2, 1, MODES, 7), right=z, product=random(*out)
        )
