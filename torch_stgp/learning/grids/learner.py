"""The steps of EM for images: a spectrum for each temporal term, and the aspect."""

from dataclasses import replace

import numpy
import torch
from torch import Tensor

from torch_stgp import kernels
from torch_stgp.learning import climate, settings
from torch_stgp.learning.bands import Bands
from torch_stgp.learning.calibration import Errors
from torch_stgp.learning.dynamics import Dynamics
from torch_stgp.learning.geometry import Choices, Learnt, Task, Trial
from torch_stgp.learning.grids import error_bars
from torch_stgp.learning.grids.patterns import Patterns, can_have_patterns
from torch_stgp.learning.grids.spectra import Spectra, units_of
from torch_stgp.learning.grids.stack import Motion, Stack
from torch_stgp.learning.impute import Imputer, Replicated
from torch_stgp.learning.whittle import Power
from torch_stgp.model import SpatialTemporalGP

Model = Dynamics | Patterns  # the second for a single image, or as a rival

# The margin of a moving model serves so many times its record, but at most so many crossings.
_AHEAD, _FARTHEST = 1.5, 2.0


class GridLearner:
    """A `Learner` of the `whole` stack of images from a `window` of it, at rest or in `motion`."""

    rounds, least_gain, favours_rival = 2, settings.LEAST_GAIN_ON_IMAGES, False

    def __init__(
        self,
        whole: Stack,
        window: Stack,
        task: Task,
        hidden: numpy.ndarray,
        motion: Motion | None = None,
    ) -> None:
        self._whole, self._task, self._hidden = whole, task, hidden.reshape(window.images.shape)
        self._motion = motion
        visible = replace(window, images=numpy.where(self._hidden, numpy.nan, window.images))
        if motion:  # a fill has all images to find the levels from, and so has this
            levels = whole.with_part(visible).moving(motion).levels
            visible = replace(visible.moving(Motion(motion.velocity, False)), levels=levels)
        self._visible, mean, self.spread = visible.standardised()
        self.values = replace(visible, images=(window.images - mean) / self.spread).at_nodes
        self.imputer = self._visible.imputer(task.device, task.seed)
        self.replicates = self._visible.replicates
        side = window.lattice(None, 1.0).extent()[1]
        self._spectra = Spectra(visible.lattice(side, 1.0), window.times)
        self._unit = units_of(self._spectra.lattice)[0]
        self._choices = Choices(window=list(window.images.shape))
        self._widths = [1.0, 1.0]  # of intervals that do not follow the contrast, and that do

    def _gp(
        self, model: Model, lattice: kernels.Lattice | None = None, variance: float = 1.0
    ) -> SpatialTemporalGP:
        lattice = lattice or self._spectra.lattice
        if isinstance(model, Patterns):
            return model.model(lattice, variance)
        eigenvalue, share = units_of(lattice)
        moved = replace(model, knots=share * model.knots)
        temporal = moved.kernel(variance * self._unit / eigenvalue)
        return SpatialTemporalGP(lattice, temporal, variance * model.log_noise.exp())

    def start(self) -> Model:
        """Neighbours differ by about as much as in the data, or the first solve would be long."""
        lattice, knots, visible = self._spectra.lattice, self._spectra.knots(), self._visible
        expected = (lattice.spectrum() * lattice.roughness()).mean() * lattice.extent()[0] ** 2
        steps = numpy.concatenate([numpy.diff(visible.images, axis=k).ravel() for k in (1, 2)])
        size = (2 * torch.from_numpy(steps).square().nanmean().nan_to_num(1.0) + 1e-6) / expected
        noise = size * self._unit * knots[0]
        if len(visible.times) == 1:
            weights = (size * self._unit).expand(1, len(knots))
            return Patterns(visible.times, knots[None, -1:], knots, weights, noise.item())
        times = _on_steps(visible.times)
        cycles = climate.cycles_in(times, self._task.periods)
        self._bands, start = Bands(times, cycles), Dynamics.start(times, cycles)
        return replace(start, log_weights=start.log_weights + size.log(), log_noise=noise.log())

    def impute(self, model: Model, imputer: Imputer) -> Replicated:
        return imputer.replicated(self._gp(model), self.replicates)

    def fit(self, model: Model, imputed: Replicated) -> Model:
        spectra = self._spectra
        spectra.learn_aspect(imputed)
        if isinstance(model, Patterns):
            return Patterns.fitted(spectra, self._visible, imputed)
        bands, heights = self._bands, spectra.heights()
        measured = spectra.measure(
            imputed, lambda amplitudes: bands.sums(bands.coefficients(amplitudes) ** 2), bands.sizes
        )
        power = Power(self._unit * heights, heights, *measured)
        return model.on(spectra.knots()).fitted(bands, power)

    def _errors(self, completed: Tensor) -> numpy.ndarray:
        return self._visible.cropped(self.values - completed)[self._hidden]

    def gain(self, before: Model, after: Model) -> float:
        """A round takes several long solves, so images get no extra one."""
        return 0.0

    def attempt(self, model: Model, imputer: Imputer | None = None) -> Trial:
        imputer = imputer or self.imputer
        if self._motion:
            imputer = replace(imputer, tolerance=settings.SCORING_IN_MOTION)
        imputed = self.impute(model, imputer)
        return Trial(model, imputed, self._errors(imputed.data))

    def rival(self, plain: Trial, imputed: Replicated) -> Trial | None:
        """With a free covariance between the images. It is given up as soon as it is behind."""
        if not (can_have_patterns(self._whole, self._visible) and self._hidden.any()):
            return None
        trial, self._choices["patterns"] = plain, False
        imputer = self.imputer.given(self.imputer.values)  # the plain model keeps its warm start
        for _ in range(self.rounds):
            patterns = Patterns.fitted(self._spectra, self._visible, trial.imputed)
            trial = self.attempt(patterns, imputer)
            if (trial.errors**2).sum() > (plain.errors**2).sum():
                break
        return trial

    def calibrate(self, best: Trial) -> Errors:
        """A fill's variances follow the contrast. Those of other places and times do not."""
        imputed, hidden, visible = best.imputed, self._hidden, self._visible
        if not hidden.any():
            return Errors(best.errors, best.errors)
        if not self._motion:  # else its attempt was close enough
            imputed = self.imputer.refined(
                self._gp(best.model), imputed, settings.SCORING_TOLERANCE
            )
        errors = self._errors(imputed.data)
        sampled = visible.cropped(imputed.errors.square().mean(0))
        pooled = error_bars.pooled(sampled, visible, len(imputed.errors))[hidden]
        replicate = visible.cropped(imputed.replicates[0] + imputed.errors[0])
        local = pooled * error_bars.contrast(visible, replicate, self._task.tiled)[hidden]
        self._widths = [Errors(errors, each).width() for each in (pooled, local)]
        return Errors(errors, local)

    def resume(self, plain: Trial, best: Trial) -> Model:
        """A free covariance holds at these times alone, so it is learnt anew for each fill."""
        if best is not plain:
            self._choices["patterns"] = True
        return self.fit(plain.model, plain.imputed)

    def finish(self, model: Model, errors: Errors) -> Learnt:
        own, (plain, width) = self._spectra.lattice, self._widths
        whole = self._whole
        if self._motion:  # with room for forecasts by the model alone
            whole = whole.moving(self._motion)
            whole = replace(whole, span=min(_AHEAD * whole.span, _FARTHEST * whole.crossing_time()))
        lattice = whole.lattice(own.lengthscale.item(), own.aspect.item())
        gp = self._gp(model, lattice, self.spread**2)
        gp.mean = whole.mean()
        choices = self._choices | Choices(contrast=width / plain)
        if self._task.tiled:
            choices["steady_contrast"] = True
        return Learnt(gp.to(self._task.device), [plain, max(plain, 1.0)], choices)


def _on_steps(times: Tensor) -> Tensor:
    """The times, or if they are uneven the nearest that lie whole steps apart."""
    gaps = times.diff()
    step = torch.maximum(gaps.min(), gaps.median() / 4).maximum(gaps.sum() / 100_000)
    return step * torch.nn.functional.pad((gaps / step).round().clamp(min=1), (1, 0)).cumsum(0)
