"""Each fill says how it did on cells that it hid."""

import warnings
from dataclasses import replace

import numpy
import pytest
import torch

from tests import pictures, weather
from torch_stgp import pipeline
from torch_stgp.data import Panel
from torch_stgp.pipeline.geometries.stations import StationEncoding
from torch_stgp.pipeline.transforms import Transform
from torch_stgp.pipeline.validation import Trial


def fill(panel, **options):
    return pipeline.fill(panel, progress=False, **options)


@pytest.fixture(scope="module")
def learnt():
    """The estimates, the panel that they are of, and their true error in its gaps."""
    whole = weather.panel(240, 20)
    gappy, hidden = weather.with_gaps(whole)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pipeline.ValidationWarning)
        estimates = fill(gappy)
    return estimates, gappy, ((estimates.fields["mean"] - whole.values)[hidden] ** 2).mean() ** 0.5


def test_the_scores_of_known_estimates():
    values = numpy.array([[0.0, 9], [2, 9], [3, 9], [6, 9]])
    panel = Panel(times=range(4), stations=range(2), coordinates=numpy.eye(2), values=values)
    hidden = numpy.array([[0, 0], [1, 0], [1, 0], [0, 0]], bool)
    estimates = numpy.array([2.0, 6.0]), numpy.ones(2), Transform()
    geometry = StationEncoding().geometry(panel)
    found = Trial(panel, numpy.arange(4), geometry, values, hidden, *estimates).validation()
    assert found == pytest.approx((2, 4.5**0.5, 0.5, "the station mean", 0.5**0.5, True))


def test_the_reported_error_is_that_in_the_real_gaps(learnt):
    estimates, gappy, error = learnt
    for found in (estimates.validation, fill(gappy, model=estimates.model).validation):
        assert found.rmse == pytest.approx(error, rel=0.2)
        assert 0.88 < found.coverage < 0.995
        assert found.rmse < found.baseline_rmse
        assert not found.lost
    assert estimates.to_pandas().attrs["validation"] == str(estimates.validation)


def test_the_report_is_saved_and_a_forecast_has_none(learnt, tmp_path):
    estimates, gappy, _ = learnt
    estimates.model.save(path := tmp_path / "model.pt")
    assert pipeline.PanelModel.load(path).validation == estimates.validation
    assert pipeline.forecast(gappy, 1, model=path, progress=False).validation is None


def test_a_model_of_other_data_loses_and_warns(learnt):
    """Each station now goes its own way, slowly and far."""
    estimates, gappy, _ = learnt
    walks = numpy.random.default_rng(0).normal(size=gappy.values.shape).cumsum(0).cumsum(0)
    with pytest.warns(pipeline.ValidationWarning) as caught:
        found = fill(replace(gappy, values=walks + 0 * gappy.values), model=estimates.model)
    lost, narrow = (str(each.message) for each in caught)
    assert "lost to a simple baseline" in lost
    assert "linear interpolation in time" in lost
    assert "too narrow" in narrow
    assert found.validation.lost
    assert {lost, narrow} <= set(found.notes)


def test_hidden_cells_reach_no_estimate_of_themselves(learnt):
    """In white noise nothing can beat the mean, but a leak would."""
    estimates, gappy, _ = learnt
    noise = torch.randn(gappy.values.shape, generator=torch.Generator().manual_seed(0)).numpy()
    panel = replace(gappy, values=noise)
    assert estimates.model.validate(panel).rmse > 0.9
    assert pipeline.fit(panel, progress=False).validation.rmse > 0.9


def test_the_reported_error_under_clouds():
    truth, hidden = pictures.images()
    estimates = fill(Panel.from_xarray(truth.where(~hidden)), basis="lattice")
    errors = (estimates.to_xarray()["mean"].values - truth.values)[hidden]
    assert estimates.validation.rmse == pytest.approx((errors**2).mean() ** 0.5, rel=0.4)
    assert not estimates.validation.lost
