"""Every operation of every back end, against dense algebra. Triton runs in its interpreter."""

import importlib.util
import math

import pytest
import torch

from tests.oracle import assert_close, assert_same
from tests.problems import KERNELS, assert_equals_dense, learnable, model, problem, random
from torch_stgp import kalman, kernels, objectives
from torch_stgp.kalman import allocation, interface, torch_backend
from torch_stgp.kalman.interface import Filters, State
from torch_stgp.kalman.numba_backend import launching
from torch_stgp.support import threads

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="no Triton")
on_gpu = [needs_triton, pytest.mark.gpu]
BACKENDS = ["torch", "numba", "unrolled", pytest.param("triton", marks=on_gpu)]


def device_of(name):
    return torch.device("cuda" if name == "triton" and torch.cuda.is_available() else "cpu")


class Case:
    """Filters, and for each mode the dense inverse of C with zeros at unobserved steps."""

    def __init__(self, name, kernel, layout, steps=5, modes=5):
        self.device = device = device_of(name)
        self.backend = kalman.get_backend(name.replace("unrolled", "numba"), device)
        self.kernel = KERNELS[kernel]().to(device)
        times = torch.arange(steps) if layout == "even" else random(steps).abs().cumsum(0)
        observed = (
            torch.ones(steps, 1)
            if layout == "even"
            else random(steps, modes if layout == "own" else 1, seed=1) > -0.7
        )
        observed, times = observed.double().to(device), times.to(device)
        self.system, self.dense = (
            self.kernel.state_space(times),
            self.kernel(times).expand(modes, -1, -1),
        )
        if layout == "own":  # mode i has tables of its own, for the kernel times i + 1
            scales = torch.arange(1.0, modes + 1, device=device).double()[:, None, None]
            noise = scales[..., None] * self.system.process_noise
            self.system = self.system.with_tables(self.system.transitions.expand_as(noise), noise)
            self.dense = scales * self.dense
        d = (3 * random(modes, seed=2)).exp().to(device)
        d[0] = 0.0
        self.filters, self.d = Filters(self.system, d, observed), d.clone().requires_grad_()
        self.z, self.mask = (
            random(2, steps, modes, seed=3).to(device),
            observed.expand(steps, modes).T,
        )
        both, self.identity = (
            self.mask[:, :, None] * self.mask[:, None, :],
            torch.eye(steps, device=device),
        )
        self.covariance = self.identity + both * self.d[:, None, None] * self.dense
        self.inverse = both * self.covariance.inverse()

    def assert_gradient(self, tables, expected):
        linear = sum(
            (gradient * table).sum()
            for gradient, table in zip(tables, self.system[:2], strict=True)
        )
        assert_same(linear - linear.detach() + expected.detach(), expected, learnable(self.kernel))


def diagonal(matrices):
    return matrices.diagonal(0, 1, 2).T


@pytest.fixture
def loops(name, monkeypatch):
    """In pieces of two steps, as on a long series; the model's tests have it in one."""
    monkeypatch.setattr(launching, "_CACHED", 0)
    monkeypatch.setattr(launching, "_LEAST_STEPS", 0 if name == "unrolled" else math.inf)


@pytest.fixture(
    params=[("paper", "even"), ("user", "uneven"), ("dc*matern", "own"), ("white", "uneven")],
    ids=str,
)
def case(request, name, monkeypatch):
    kernel, layout = request.param
    if name == "triton" and layout != "uneven":  # so that half of the cases are scanned
        monkeypatch.setattr("torch_stgp.kalman.triton_backend.scans.chunks_for", lambda *_: 3)
    if name == "triton" and kernel == "paper" and device_of(name).type == "cpu":
        kernel = "constant+matern"  # the interpreter is slow, and seven states are run as PTX
    return Case(name, kernel, layout)


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.usefixtures("loops")
class TestOperations:
    @pytest.mark.parametrize("count", [1, 2])
    @torch.no_grad()
    def test_filter(self, case, count):
        result = case.backend.filter(case.filters, z := case.z[:count])
        assert_close(result.log_determinant, case.covariance.logdet())
        assert_close(result.quadratic, torch.einsum("bni,ink,bki->bi", z, case.inverse, z))

    @torch.no_grad()
    def test_resume(self, case):
        (system, d, observed), z = case.filters, case.z
        state = start = State.zero(len(z), d, len(system.observation))
        factor, whitened = torch.linalg.cholesky(case.covariance), []
        for rows in (slice(0, 2), slice(2, None)):
            part = system._replace(uses=system.uses[rows], toeplitz=False)
            state, own = case.backend.resume(Filters(part, d, observed[rows]), z[:, rows], state)
            whitened.append(own)
        expected = torch.einsum("ink,bki->bni", factor.inverse(), z * observed)
        assert_close(torch.cat(whitened, 1), expected)
        for got, wanted in zip(state, torch_backend.resume(case.filters, z, start)[0], strict=True):
            assert_close(got, wanted)

    @torch.no_grad()
    def test_filter_and_solve(self, case):
        filtered, solution = case.backend.filter_and_solve(case.filters, case.z)
        assert_close(solution, expected := torch.einsum("ink,bki->bni", case.inverse, case.z))
        assert_close(filtered.quadratic, (expected * case.z).sum(1))
        assert_close(filtered.log_determinant, case.covariance.logdet())

    @pytest.mark.parametrize("kind", ["precision", "variance", "explained", "explained_slope"])
    def test_smooth(self, case, kind):
        explained = diagonal(case.dense @ case.inverse @ case.dense)
        slopes = [torch.autograd.grad(row.sum(), case.d, retain_graph=True)[0] for row in explained]
        expected = {
            "precision": diagonal(case.inverse),
            "variance": diagonal(case.dense) - case.d * explained,
            "explained": explained,
            "explained_slope": torch.stack(slopes),
        }
        z = case.z if kind == "precision" else case.z[:0]
        with torch.no_grad():
            result = case.backend.smooth(case.filters, z, kind)
        assert_close(result.diagonal, expected[kind])
        if len(z):
            assert_close(result.solution, torch.einsum("ink,bki->bni", case.inverse, z))

    @pytest.mark.parametrize("memory", [0, 1e9])
    def test_solver(self, case, memory):
        smoothed = case.dense - case.d[:, None, None] * case.dense @ case.inverse @ case.dense
        with torch.no_grad():
            solver = case.backend.solver(case.filters, memory)
            assert_close(solver.solve(case.z), torch.einsum("ink,bki->bni", case.inverse, case.z))
            assert_close(solver.spread(case.z), torch.einsum("ink,bki->bni", smoothed, case.z))

    def test_draws_have_the_inverse_covariance(self, case):
        with torch.no_grad():
            white = case.identity.double()[:, :, None].expand(-1, -1, len(case.d))
            draws = case.backend.smooth(case.filters, white, draw=True).solution
        assert_close(torch.einsum("bni,bki->ink", draws, draws), case.inverse)

    @pytest.mark.parametrize("rows", [0, 1, 5])
    def test_log_determinant_gradient(self, case, rows):
        weights, direction = case.z[0, 0], case.z[1, :rows] if rows else None
        with torch.no_grad():
            tables, trace = case.backend.log_determinant_gradient(case.filters, weights, direction)
        smoothed = case.dense - case.d[:, None, None] * case.dense @ case.inverse @ case.dense
        if direction is None:
            case.assert_gradient(tables, weights @ case.covariance.logdet())
            assert_close(trace, diagonal(case.inverse @ case.dense).sum(0))
        else:
            case.assert_gradient(tables, (weights * direction * diagonal(smoothed)).sum())
            assert_close(
                trace, -(direction * torch.einsum("in,ink->ki", case.mask, smoothed**2)).sum(0)
            )

    def test_multiply(self, case):
        expected = torch.einsum("ink,bki->bni", case.dense, case.z)
        with torch.no_grad():
            assert_close(case.backend.multiply(case.system, case.z), expected)
            tables = case.backend.multiply_gradient(case.system, case.z.flip(0, 1), case.z)
        case.assert_gradient(tables, (case.z.flip(0, 1) * expected).sum())

    def test_square_gradient(self, case):
        expected, weights = torch.einsum("ink,bki->bni", case.dense, case.z), case.z[:, 0]
        with torch.no_grad():
            tables, product = case.backend.square_gradient(case.system, case.z, weights)
        assert_close(product, expected)
        case.assert_gradient(tables, (weights[:, None] * case.z * expected).sum())

    @torch.no_grad()
    def test_propagate(self, name):
        case = Case(name, "user", "uneven")
        shocks = random(5, len(case.system.observation), 19).to(case.device)
        states = case.backend.propagate(case.system, shocks)
        assert_close(states[0], shocks[0])
        assert_close(
            states[1:], case.system.transitions[case.system.uses[1:]] @ states[:-1] + shocks[1:]
        )

    def test_blocks_of_modes_change_nothing(self, name, monkeypatch):
        case, in_blocks = Case(name, "exponential", "own", steps=3), Filters.in_blocks

        @torch.no_grad()
        def everything():
            backend, filters, z = case.backend, case.filters, case.z
            tables, trace = backend.log_determinant_gradient(filters, z[0, 0], z[1])
            forms = backend.multiply_gradient(case.system, z, z)
            solved = backend.smooth(filters, z, "explained")
            return [
                *tables,
                trace,
                *forms,
                *solved,
                *backend.filter(filters, z)[:2],
                backend.multiply(case.system, z),
            ]

        whole = everything()
        monkeypatch.setattr(Filters, "in_blocks", lambda self, _: in_blocks(self, 2**25))
        monkeypatch.setattr(interface, "allowance", lambda *_: 2**29)
        for got, wanted in zip(everything(), whole, strict=True):
            assert_close(got, wanted)


@needs_triton
@pytest.mark.gpu
@pytest.mark.parametrize("kernel", ["matern32", "by-scale"])
def test_the_whole_model_on_triton(kernel):
    device = device_of("triton")
    gp = model(kernel, backend="triton").to(device)
    assert_equals_dense(gp, *(each.to(device) for each in problem(3, 3, 0.2)))


@pytest.mark.parametrize("layout", ["even", "uneven"])
@pytest.mark.parametrize("openmp", [True, False])
def test_threads_and_many_blocks_equal_the_plain_back_end(layout, openmp, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    if not openmp:
        monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    locations, times, values = problem(450, 150)
    data = locations, torch.arange(450) if layout == "even" else times, values
    # With so little noise, the strongest modes are beyond Chandrasekhar's recursion.
    fast, plain = (model(noise=1e-3, backend=name) for name in ("numba", "torch"))
    plain.spatial_kernel, plain.temporal_kernel = fast.spatial_kernel, fast.temporal_kernel
    inputs = learnable(fast.temporal_kernel) + learnable(fast.spatial_kernel)
    assert_same(objectives.mlm(fast, *data), objectives.mlm(plain, *data), inputs)


def test_many_states_are_not_unrolled(monkeypatch):
    monkeypatch.setattr(launching, "_LEAST_STEPS", 0)
    gp = model()
    gp.temporal_kernel = kernels.Seasonal(period=70.0, harmonics=30) * kernels.Exponential()
    assert_equals_dense(gp, *problem(6, 3))


def test_a_block_is_handed_out_again_only_once_nothing_sees_it():
    like, shape = torch.zeros(()).double(), (3, 2**16 + 1)
    first = allocation.empty(shape, like)
    address, row = first.data_ptr(), first[1].numpy()
    del first
    assert (second := allocation.empty(shape, like)).data_ptr() != address
    del row
    assert allocation.empty(shape, second).data_ptr() == address


def test_large_blocks_are_kept_only_within_a_loop():
    def kept():
        return sum(block.nbytes for block in allocation._spare.values())

    with allocation.recycling():
        allocation.empty((2**23,), torch.zeros(()).double())
        assert kept() >= 2**26
    assert kept() <= 2**25


def test_choice_of_back_end():
    cuda = torch.device("cuda")
    assert kalman.backend_name("auto", torch.device("cpu")) == "numba"
    with pytest.raises(ValueError, match="needs CPU tensors"):
        kalman.backend_name("numba", cuda)
