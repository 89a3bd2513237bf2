"""Closed forms against their definitions, and the handling of parameters."""

import math

import gpytorch
import numpy
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.oracle import assert_close
from tests.problems import KERNELS, random, tensor
from torch_stgp import earth_centred, kernels

TIMES = tensor([0.0, 1.0, 3.0, 3.0, 7.0, 2.0])
LAG = (TIMES[:, None] - TIMES).abs()
TAYLOR = -2 * 0.4 * torch.sin(math.pi * LAG / 5) ** 2


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("constant", 0.7 + 0 * LAG),
        ("white", 0.7 * (LAG == 0).double()),
        ("exponential", 1.3 * torch.exp(-LAG / 2)),
        ("cosine", 0.9 * torch.cos(2 * math.pi * LAG / 4.3)),
        (
            "seasonal",
            0.2 + 0.5 * torch.cos(math.pi * LAG / 3) + 0.3 * torch.cos(math.pi * LAG / 1.5),
        ),
        ("dc-negative", 0.9 ** ((TIMES[:, None] + TIMES) / 2) * (-0.6) ** LAG),
        (
            "paper",
            2 * (1 + TAYLOR + TAYLOR**2 / 2) * torch.exp(-LAG / 50)
            + 0.3 * (1 + 3**0.5 * LAG) * torch.exp(-(3**0.5) * LAG),
        ),
    ],
)
def test_closed_forms(name, expected):
    assert_close(KERNELS[name]()(TIMES, TIMES), expected)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_is_gpytorchs(nu):
    theirs = gpytorch.kernels.MaternKernel(nu).double().initialize(lengthscale=tensor(2.0))
    assert_close(kernels.Matern(nu=nu, lengthscale=2.0)(TIMES), theirs(TIMES).to_dense(), 1e-7)


def spectrum_of(factor):
    return numpy.correlate(factor, factor, "full")[len(factor) - 1 :].tolist()


def assert_has_spectrum(numerator, denominator):
    frequencies = numpy.linspace(0, 2 * math.pi, 4096, endpoint=False)
    top, bottom = (
        sum((2 - (k == 0)) * c * numpy.cos(k * frequencies) for k, c in enumerate(series))
        for series in (numerator, denominator)
    )
    expected = torch.tensor(numpy.fft.ifft(top / bottom).real)[LAG.long()]
    kernel = kernels.Rational(numerator=numerator, denominator=denominator)
    assert_close(kernel(TIMES), expected)
    assert_close(kernel.numerator, tensor(numerator))
    assert_close(kernel.denominator, tensor(denominator))


ROOTS = st.lists(st.sampled_from([-0.8, -0.5, -0.1, 0.0, 0.3, 0.6, 0.9]), max_size=3, unique=True)


@given(ROOTS, ROOTS)
def test_rational_has_the_spectrum_asked_for(zeros, poles):
    assert_has_spectrum(
        *(spectrum_of(numpy.atleast_1d(numpy.poly(each))) for each in (zeros, poles))
    )


@pytest.mark.parametrize("factor", [[1.0, 1.0], [1.0, -1.0], [1.0, 0.5, 1.0], [1.0, 0.0, -1.0]])
def test_rational_with_zeros_on_the_unit_circle(factor):
    assert_has_spectrum(spectrum_of(factor), spectrum_of([1.0, -1.0, 0.5]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.Rational(numerator=[1.0, 0.9], denominator=[1.0]), "nowhere negative"),
        (lambda: kernels.Rational(numerator=[1.0], denominator=[2.0, -1.0]), "every frequency"),
        (lambda: KERNELS["rational"]()([0.0, 0.5]), "whole number of steps"),
        (lambda: KERNELS["dc-negative"]()([0.0, 0.5]), "whole number of steps"),
        (lambda: kernels.Matern(nu=2.0), "nu must be"),
        (lambda: kernels.White(variance=-1.0), "variance must lie"),
        (lambda: -2.0 * kernels.White(), "variance must lie"),
        (lambda: kernels.TaylorPeriodic(c=1.5), "c must lie strictly between 0.0 and 1.0"),
        (lambda: kernels.White(fixed=("lengthscale",)), "has only"),
        (lambda: kernels.Seasonal(harmonics=0), "harmonics"),
    ],
)
def test_bad_kernels(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_misspelt_argument_is_not_swallowed():
    with pytest.raises(TypeError, match="lenghtscale"):
        kernels.Exponential(lenghtscale=2.0)


@pytest.mark.parametrize("name", KERNELS)
def test_parameters_read_back_in_float64(name):
    for module in KERNELS[name]().modules():
        for parameter in {"variance", "lengthscale", "period", "c", "decay", "rate"} & set(
            dir(module)
        ):
            setattr(module, parameter, 0.1)
            assert getattr(module, parameter).item() == pytest.approx(0.1, rel=1e-15)


def test_what_is_fixed():
    def learnt(kernel):
        return {name for name, each in kernel.named_parameters() if each.requires_grad}

    assert learnt(kernels.Cosine()) == {"raw_variance"}
    assert learnt(kernels.Cosine(fixed=("variance",))) == set()
    assert (
        learnt(kernels.Cosine(fixed=()))
        == learnt(kernels.Cosine(learn_period=True))
        == {"raw_variance", "raw_period"}
    )
    assert learnt(kernels.Matern(fixed=("lengthscale",))) == {"raw_variance"}


def test_a_new_constraint_keeps_the_value():
    kernel = kernels.Exponential(lengthscale=3.0)
    kernel.register_constraint("raw_lengthscale", gpytorch.constraints.Interval(1.0, 10.0))
    assert kernel.lengthscale.item() == pytest.approx(3.0, rel=1e-14)
    with pytest.raises(ValueError, match=r"between 1\.0 and 10\.0"):
        kernel.lengthscale = 20.0


def test_nugget():
    points = random(3, 2)[[0, 1, 0]]
    expected = tensor([[1, 0, 1], [0, 1, 0], [1, 0, 1]]) * 0.3
    assert_close(kernels.Nugget(variance=0.3)(points).to_dense(), expected)
    assert_close(kernels.Nugget(variance=0.3)(points, diag=True), expected.diagonal())


def test_neighbours_on_the_sphere_are_neighbours():
    points = earth_centred(
        [179.9, -179.9, 180.1, 10.0, 250.0, 0.0], [0.0, 0.0, 0.0, 90.0, 90.0, 0.0]
    )
    assert (points[0] - points[1]).norm() == pytest.approx(22.239, abs=1e-3)
    assert_close(points[1], points[2])
    assert torch.equal(points[3], points[4])
    assert_close(points[5], tensor([6371.0, 0.0, 0.0]))
    with pytest.raises(ValueError, match=r"\(longitude, latitude\)"):
        earth_centred([40.0], [-105.0])
