"""Inputs keep their meaning, whatever holds them, or are refused."""

import uuid

import gpytorch
import netCDF4
import numpy
import pandas
import pytest
import torch
import xarray

from tests.oracle import Dense, assert_close
from tests.problems import assert_equals_dense, model, problem, random
from torch_stgp import earth_centred, fit, kernels, load, means, save
from torch_stgp.data import Panel


def masked(array):
    return numpy.ma.array(numpy.nan_to_num(array, nan=-999.0), mask=numpy.isnan(array))


def in_netcdf(array):
    file = netCDF4.Dataset(f"{uuid.uuid4()}.nc", "w", diskless=True)
    axes = [file.createDimension(f"axis{k}", size) for k, size in enumerate(array.shape)]
    variable = file.createVariable("v", "f8", axes, fill_value=-999.0)
    variable[...] = masked(array)
    return variable


HOLDERS = {
    "array": lambda a: a,
    "masked": masked,
    "masked rows": lambda a: list(masked(a)),
    "masked cells": lambda a: [list(row) if row.ndim else row for row in masked(a)],
    "None": lambda a: masked(a).tolist(),
    "netCDF4": in_netcdf,
    "big-endian": lambda a: a.astype(">f8"),
    "masked big-endian": lambda a: masked(a).astype(">f8"),
    "long double": lambda a: a.astype(numpy.longdouble),
    "reversed": lambda a: a[::-1].copy()[::-1],
    "nullable": lambda a: (pandas.DataFrame if a.ndim == 2 else pandas.Series)(a).astype("Float64"),
    "arrow": lambda a: (pandas.DataFrame if a.ndim == 2 else pandas.Series)(a).astype(
        "double[pyarrow]"
    ),
    "xarray": xarray.DataArray,
    "tensors": lambda a: list(torch.tensor(a)),
    "masked tensor": lambda a: torch.masked.masked_tensor(
        torch.tensor(masked(a).data), torch.tensor(~numpy.isnan(a))
    ),
}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("holder", HOLDERS)
def test_every_holder_means_the_same(holder):
    gp, data, hold = model(), problem(missing=0.2), HOLDERS[holder]
    locations, times, values = (each.numpy() for each in data)
    dense = Dense(gp, *data)
    assert_close(gp.log_prob(hold(locations), hold(times), hold(values)), dense.log_prob())
    stream = gp(locations, times[:4], values[:4]).update(hold(times[4:]), hold(values[4:]))
    forecast = stream.predict(hold(locations[:2]), hold(times[-1:] + 1)).mean
    assert_close(forecast, dense.predict(data[0][:2], data[1][-1:] + 1)[0])

    times[3] = numpy.nan
    with pytest.raises(ValueError, match=r"times must be finite and not masked.*\[3\]"):
        gp.log_prob(locations, hold(times), values)
    locations[1, 0] = numpy.nan
    with pytest.raises(ValueError, match="locations must be finite and not masked"):
        stream.predict(hold(locations))
    with pytest.raises(ValueError, match="longitude must be finite"):
        earth_centred(hold(locations[:, 0].copy()), locations[:, 1])


@pytest.mark.parametrize("holder", ["masked", "masked rows", "netCDF4", "nullable"])
def test_a_panel_keeps_masks(holder):
    locations, times, values = (each.numpy() for each in problem(missing=0.2))
    places = {"stations": range(5), "coordinates": locations}
    panel = Panel(**places, times=times, values=HOLDERS[holder](values))
    numpy.testing.assert_array_equal(panel.values, values)
    with pytest.raises(ValueError, match="some are masked"):
        Panel(**places, times=numpy.ma.masked_greater(times, times[-2]), values=values)


@pytest.mark.parametrize("dtype", ["Int64", "UInt64", "int64[pyarrow]"])
def test_nullable_whole_times_stay_exact(dtype):
    gp, (locations, _, values) = model("exponential"), problem()
    times = pandas.Series(numpy.arange(9) + 17 * 10**17, dtype=dtype)
    assert_close(gp.log_prob(locations, times, values), gp.log_prob(locations, range(9), values))


def test_a_list_of_tensors_keeps_its_gradient():
    gp, (locations, times, values) = model(), problem()
    rows = list(values.requires_grad_())
    (got,) = torch.autograd.grad(gp.log_prob(locations, times, rows), values)
    assert_close(
        got, torch.autograd.grad(Dense(gp, locations, times, values).log_prob(), values)[0]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v: v.to_sparse(), "sparse"),
        (lambda v: [v[0], v[1, :2]], "rows of different shapes"),
        (lambda v: pandas.DataFrame(v.numpy()).astype(str), "real numbers"),
    ],
)
def test_values_that_cannot_be_read(change, message):
    locations, times, values = problem()
    with pytest.raises(ValueError, match=message):
        model().log_prob(locations, times, change(values))


@pytest.mark.parametrize(
    "times",
    [
        (torch.arange(9) + 3000).half(),
        (torch.arange(9) + 300).bfloat16(),
        (torch.arange(9) / 10 + 50).half(),
        numpy.arange(3000, 3009).astype("float16"),
        (60 * torch.arange(9) + 1_700_000_000).float(),
        (torch.arange(9) + 1_700_000_000).float(),
    ],
)
def test_times_too_coarse_for_their_steps(times):
    gp, (locations, _, values) = model(), problem()
    exact = torch.as_tensor(times)[0].double() + torch.arange(9).double() / 10
    for call in (
        lambda: gp.log_prob(locations, times, values),
        lambda: gp(locations, exact, values).predict(times=times[-1:]),
        lambda: gp(locations, exact - 1, values).update(times[-1:], values[:1]),
        lambda: gp.temporal_kernel(times),
    ):
        with pytest.raises(ValueError, match=r"is torch.b?float(16|32), which rounds"):
            call()


def test_locations_too_coarse_for_their_spacing():
    gp, (locations, times, values) = model(), problem()
    for call in (
        lambda: gp.log_prob((locations + 100).half(), times, values),
        lambda: gp(locations + 100, times, values).predict((locations[:1] + 100.3).bfloat16()),
        lambda: earth_centred(*(locations + 60).bfloat16().T),
    ):
        with pytest.raises(ValueError, match="which rounds"):
            call()


def test_half_precision_that_resolves_the_points_is_taken():
    gp, (locations, _, values) = model(), problem()
    locations, times = locations.half(), torch.arange(200, 209).bfloat16()
    expected = Dense(gp, locations.double(), times.double(), values).log_prob()
    assert_close(gp.log_prob(locations, times, values), expected)


def test_float32_copies_of_the_training_times_are_taken():
    gp, (locations, times, values) = model(), problem()
    posterior, rounded = gp(locations, times, values), times.float()
    expected = Dense(gp, locations, times, values).predict(None, rounded.double())[0]
    assert_close(posterior.predict(times=rounded).mean, expected)
    stream = posterior.update([20.1], values[:1])
    assert stream.predict(times=torch.tensor([20.1])).mean.isfinite().all()
    with pytest.raises(ValueError, match="which rounds"):
        stream.update([3000], values[:1]).predict(times=torch.tensor([3001]).half())


class Hourly(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.height = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, locations, times):
        return self.height * torch.sin(torch.pi * times[:, None] / 1800)


def test_a_float32_mean_does_not_blur_large_times():
    gp, (locations, _, values) = model(mean=Hourly()), problem()
    data = locations, 60 * torch.arange(9) + 1_700_000_000, values
    expected = Dense(gp, *data)
    gp.mean.float()
    assert_close(gp.log_prob(*data), expected.log_prob())
    assert_close(gp(*data).predict().mean, Dense(gp.double(), *data).predict()[0])


@pytest.mark.parametrize(
    "make",
    [
        lambda v: kernels.Exponential(lengthscale=v),
        lambda v: kernels.Matern(variance=v),
        lambda v: kernels.Constant(variance=v),
        lambda v: kernels.White(variance=v),
        lambda v: kernels.Cosine(period=v),
        lambda v: kernels.TaylorPeriodic(c=v),
        lambda v: kernels.DiagonalCorrelated(decay=v),
        lambda v: kernels.Rational(numerator=[1.0], denominator=[1.0], variance=v),
        lambda v: kernels.Seasonal(harmonics=1, shares=[v, v]),
        lambda v: kernels.Nugget(variance=v),
        lambda v: kernels.White(constraints={"variance": gpytorch.constraints.GreaterThan(v)}),
        lambda v: means.Constant(v),
        lambda v: setattr(kernels.White(), "variance", v),
    ],
)
def test_a_vector_where_a_number_is_needed(make):
    with pytest.raises(ValueError, match=r"number|shape|entries"):
        make([0.2, 0.9])


def test_a_vector_in_a_kernel_of_your_own():
    gp = model("exponential")
    gp.temporal_kernel.components = lambda steps, times: [
        kernels.Component(steps.new_ones(1), torch.rand(3, len(steps), 1, 1), steps.new_ones(1, 1))
    ]
    with pytest.raises(ValueError, match="Is a hyperparameter a vector"):
        gp.log_prob(*problem())


@pytest.mark.parametrize("shape", [(1,), (1, 1)])
def test_one_number_in_any_shape(shape):
    gp, expected = model("matern52"), model("matern52").log_prob(*problem())
    gp.temporal_kernel = kernels.Matern(variance=0.8, lengthscale=numpy.full(shape, 3.0))
    assert_close(gp.log_prob(*problem()), expected)


class OfPlace(torch.nn.Module):
    def __init__(self, mean):
        super().__init__()
        self.mean = mean

    def forward(self, locations, times):
        return self.mean(locations)


@pytest.mark.parametrize(
    "make",
    [
        gpytorch.means.ZeroMean,
        lambda: gpytorch.means.ConstantMean().initialize(constant=0.7),
        lambda: gpytorch.means.LinearMean(2),
        lambda: gpytorch.means.LinearMean(2, bias=False),
    ],
)
def test_gpytorch_means(make, tmp_path):
    data, places, mean = problem(missing=0.2), random(3, 2, seed=4), make()
    assert_equals_dense(wrapped := model(mean=OfPlace(mean)), *data, places)
    save(gp := model(mean=mean), tmp_path / "gp.pt")
    for each in (gp, load(tmp_path / "gp.pt")):
        assert_close(each(*data).predict(places).mean, Dense(wrapped, *data).predict(places)[0])


@pytest.mark.parametrize(
    "make", [gpytorch.means.ConstantMean, lambda: gpytorch.means.LinearMean(2)]
)
def test_fit_finds_a_distant_gpytorch_mean(make):
    torch.manual_seed(0)
    (locations, times, values), gp = problem(20), model("exponential", mean=make())
    fit(gp, locations, times, values + 1e4, tolerance=1e-5, progress=False)
    assert gp.mean(locations).mean().item() == pytest.approx(1e4 + 0.5, abs=0.5)


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (gpytorch.means.LinearMean(3), "gets the locations"),
        (gpytorch.means.ConstantMean(batch_shape=torch.Size([9])), "no batch"),
    ],
)
def test_gpytorch_means_that_do_not_fit(mean, message):
    with pytest.raises(ValueError, match=message):
        model(mean=mean).log_prob(*problem())
