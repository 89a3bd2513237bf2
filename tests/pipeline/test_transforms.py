import math

import numpy
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.transforms import Transform

READINGS = numpy.array([0.0, 0.0, 0.4, 1.0, 3.0, 4.0, 4.0])
BACK = {"none": lambda z: z, "sqrt": lambda z: max(z, 0) ** 2, "log": math.exp}


@given(
    st.sampled_from(list(BACK)),
    st.sampled_from([Bounds(0.0), Bounds(0.0, 4.0), Bounds(-1.0, 9.0)]),
    st.floats(-1, 2),
    st.floats(0.05, 1),
)
def test_moments_equal_quadrature(name, bounds, mean, sd):
    transform = Transform.of(READINGS, name, bounds)
    low, high = (0.2 if bounds.low == 0 else bounds.low), (3.5 if bounds.high == 4 else bounds.high)

    def amount(u):
        y = transform.origin + BACK[name](mean + sd * u)
        return bounds.low if y <= low else bounds.high if y >= high else y

    def expectation(function):
        jumps = ((transform.forward(numpy.array([low, high])) - mean) / sd).clip(-13, 13)
        return quad(lambda u: function(u) * norm.pdf(u), -14, 14, points=jumps, epsabs=1e-13)[0]

    centre = expectation(amount)
    variance = expectation(lambda u: (amount(u) - centre) ** 2)
    found = transform.summarise(numpy.array([mean]), numpy.array([sd**2]))
    expected = [centre, variance, amount(norm.ppf(0.025)), amount(norm.ppf(0.975))]
    assert_allclose(numpy.ravel(found._replace(sd=found.sd**2)), expected, 1e-8, 1e-11)


def test_a_small_variance_survives_a_large_mean():
    found = Transform.of(READINGS, "none").summarise(numpy.array([1e9]), numpy.array([1e-6]))
    assert_allclose([found.mean, found.sd], [[1e9], [1e-3]], 1e-12)


@pytest.mark.parametrize(
    ("values", "low"),
    [
        ([0, 3, 9], 0),
        ([12, -0.3, 30, 7], 0),
        ([12, -3, 30, 7], -math.inf),
        ([-0.1, 9] * 9, -math.inf),
    ],
)
def test_values_show_whether_they_are_amounts(values, low):
    assert Bounds.shown_by(numpy.array(values, float)) == (low, math.inf)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Transform.of(READINGS - 1, "sqrt"), "cannot take the value -1"),
        (lambda: Transform.of(READINGS, "log", origin=0.0), "without an offset"),
        (lambda: Transform.of(READINGS, "sqrt", Bounds(high=5.0)), "lower end"),
        (lambda: Transform.of(READINGS, "none", Bounds(0.0, 3.0)), "4 lies far above the bound 3"),
        (lambda: Transform.of(READINGS, "cube"), "must be 'auto' or one of"),
        (lambda: Bounds.checked([1, 0]), "a low number and a higher one"),
        (lambda: Bounds.checked(3), "a low number and a higher one"),
    ],
)
def test_what_cannot_hold_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
