"""The model conditioned on data."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_stgp.inference import points, snapshots
from torch_stgp.inference.batches import assemble, condition, split
from torch_stgp.inference.forecaster import Forecaster, can_stream, catch_up, in_order
from torch_stgp.inference.history import History
from torch_stgp.inference.inputs import (
    Data,
    check_count,
    check_data,
    check_locations,
    check_times,
    check_weights,
)
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.smoother import Smoother
from torch_stgp.inference.snapshots import Modules, Record
from torch_stgp.inference.terms import Summands, term_of
from torch_stgp.solvers.autograd import Gradients, gradients, needs_gradient, with_gradient
from torch_stgp.solvers.gaps.settings import Report, worst
from torch_stgp.solvers.temporal import normal
from torch_stgp.support.entry import entry_point

Question = Callable[[Smoother | Forecaster], Tensor]


class Prediction:
    """The mean and the variance of each quantity that was asked for.

    Attributes:
        mean: The posterior mean. The method that made the prediction gives its shape.
    """

    def __init__(self, mean: Tensor, variance: Callable[[], Tensor]) -> None:
        self.mean, self._variance = mean, variance
        self._modes = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    @cached_property
    def variance(self) -> Tensor:
        """The posterior variance, in the shape of `mean`. It is computed when first read."""
        with torch.inference_mode(self._modes[0]), torch.set_grad_enabled(self._modes[1]):
            return self._variance()


class Posterior:
    """A model conditioned on data, as `gp(locations, times, values)` returns it.

    It is immutable: neither `update` nor later changes to the model or the data alter it.

    Its methods take query `locations` of shape `(M*, D)` and query `times` of shape `(N*,)`. These
    may be anywhere, in any order, and default to those of the data. In shapes, `...` stands for any
    leading axes of the data's `values`. If the data came with times for each panel, queries may
    too, as `(..., N*)`. After `update(keep_history=False)`, a question about an
    earlier time than the last raises `ValueError`.
    """

    def __init__(
        self,
        prior: Prior,
        latest: Data,
        history: History | None,
        recent: Tensor,
        forecasters: list[Forecaster] | None = None,
        gap_count: int = 0,
    ) -> None:
        self._prior, self._latest, self._history = prior, latest, history
        self._recent = recent  # enough of the last times to know their steps
        self._forecasters = forecasters
        self._gap_count = gap_count  # of the rows that the forecasters have taken

    @cached_property
    def _data(self) -> Data:
        if self._history is None:
            raise ValueError(
                "This posterior kept no history, so it knows only the time of its last row, "
                f"{self._latest.times.max().item()}, and later ones. Ask for such times, or update "
                "with keep_history=True."
            )
        return self._history.joined()

    @cached_property
    def _smoothers(self) -> list[Smoother]:
        data = self._data
        with torch.no_grad():
            return condition(self._prior, data, split(self._prior, data, questions=True))

    def _fresh_smoothers(self) -> list[Smoother]:
        """Each question gets a graph of its own, which its backward pass is free to use up."""
        groups, data = self._smoothers, self._data
        if needs_gradient(*self._inputs(None), *_differentiable(data)):
            centred = self._prior.centre(data.locations, data.times, data.values)
            groups = [group.renewed(data, centred) for group in groups]
        return groups

    def _ask_smoothers(self, question: Callable[[Smoother], Tensor]) -> Tensor:
        return _ask(self._fresh_smoothers(), question)

    @property
    def report(self) -> Report:
        """How the gaps were solved, and the errors of the results that were read so far."""
        if self._forecasters and "_smoothers" not in vars(self):
            return Report("exact" if self._gap_count else "complete", self._gap_count)
        return worst([smoother.observed.report for smoother in self._smoothers])

    @entry_point
    def log_prob(self) -> Tensor:
        """The log marginal likelihood of the data.

        Returns:
            (...): one number for each panel. `report.log_prob_error` then holds its error.
        """
        return self._latest.as_likelihood(self._ask_smoothers(lambda group: group.log_prob()))

    @entry_point
    def predict(
        self, locations: Any = None, times: Any = None, noisy: bool = False, *, term: Any = None
    ) -> Prediction:
        """Predict `mean + f` at each pair of a query time and a query location.

        On a complete panel this costs `O((N + N*) M + N* M M* + N M²)`, and no more memory than
        the data and the result.

        Args:
            locations: `(M*, D)`.
            times: `(N*,)`.
            noisy: Whether to predict an observation, by adding the model's noise to the variance.
                Extra noise is not added.
            term: Predict only the part of f that belongs to this summand of the temporal kernel.
                It may also be a sum of summands, or the position of one.

        Returns:
            Means and variances, each `(..., N*, M*)`.

        Raises:
            ValueError: If `term` is no summand, or is given with `noisy`; or if `noisy` asks for a
                new location, and the model has a noise for each location.

        Examples:
            >>> import torch_stgp
            >>> data = [[0.0], [1.0]], [0, 1, 2], [[1.0, 2.0], [1.5, 2.5], [2.0, 3.0]]
            >>> posterior = torch_stgp.default_model(*data)(*data)
            >>> ahead = posterior.predict(locations=[[0.5]], times=[3, 4], noisy=True)
            >>> ahead.mean.shape, ahead.variance.shape
            (torch.Size([2, 1]), torch.Size([2, 1]))
        """
        places, times = self._check(locations, times)
        if noisy and term is not None:
            raise ValueError("The noise belongs to no term. Leave out noisy=True, or the term.")
        part = term_of(term, self._prior.time.module, self._prior.originals)
        if noisy:
            self._noise_at(places)  # a place without a noise is reported now

        @entry_point
        def variance() -> Tensor:
            noise = self._noise_at(places) if noisy else 0.0
            latent = self._answer(
                lambda group: group.variance(places, times, False, noise, part), places, times
            )
            return self._shaped(latent.clamp(min=0.0) + noise)

        return Prediction(self._shaped(self._mean(places, times, part)), variance)

    def _mean(self, places: Tensor | None, times: Tensor, term: Summands = None) -> Tensor:
        centred = self._answer(lambda group: group.mean(places, times, term), places, times)
        return self._uncentre(places, times, centred) if term is None else centred

    @entry_point
    def leave_one_out(self) -> Prediction:
        """Predict each observation from all the others, at about the cost of `predict`.

        Returns:
            Means and variances, each (..., N, M), with NaN in the gaps. The variances include the
            noise and any extra noise.
        """
        values = self._data.values
        errors, variances = self._ask_smoothers(Smoother.left_out).unbind(1)
        mean, variance = (
            self._shaped(each.masked_fill(values.isnan(), torch.nan))
            for each in (values - errors, variances)
        )
        return Prediction(mean, lambda: variance)

    @entry_point
    def total(self, weights: Any, locations: Any = None, times: Any = None) -> Prediction:
        """Predict weighted sums of `mean + f`, such as a yearly total or a regional average.

        Each variance takes one solve and no samples, so it has no Monte Carlo error.

        Args:
            weights: `(K, N*, M*)` for K sums, or `(N*, M*)` for one.
            locations: `(M*, D)`.
            times: `(N*,)`.

        Returns:
            Means and variances, each (..., K), or (...) for one sum.

        Raises:
            ValueError: If `weights` has another shape, or is not finite.
        """
        places, times = self._check(locations, times)
        count = len(self._latest.locations if places is None else places)
        given = check_weights(weights, times.shape[-1], count, times.device)
        sets = given.reshape(-1, *given.shape[-2:]).clone()

        def shaped(sums: Tensor) -> Tensor:
            return self._shaped(sums.reshape(len(sums), *given.shape[:-2]))

        @entry_point
        def variance() -> Tensor:
            variances = self._answer(
                lambda group: group.total_variance(places, times, sets), places, times, sets
            )
            return shaped(variances.clamp(min=0.0))

        return Prediction(
            shaped(self._mean(places, times).flatten(1) @ sets.flatten(1).mT), variance
        )

    @entry_point
    def covariance(self, time: Any, locations: Any = None) -> Tensor:
        """The covariance of f between locations, at one time.

        Args:
            time: One number. If each panel has its own times, it may also be (..., 1).
            locations: `(M*, D)`.

        Returns:
            `(..., M*, M*)`.

        Raises:
            ValueError: If `time` holds several numbers.
        """
        places, times = self._check(locations, time)
        if times.shape[-1] != 1:
            raise ValueError(f"time must be one number, got {times.shape[-1]}.")
        matrix = self._answer(lambda group: group.variance(places, times, True), places, times)
        return self._shaped((matrix + matrix.mT) / 2)

    @entry_point
    def sample(
        self,
        count: int,
        locations: Any = None,
        times: Any = None,
        generator: torch.Generator | None = None,
        noisy: bool = False,
    ) -> Tensor:
        """Draw `mean + f` jointly at all query times and locations. The cost is linear in time.

        Args:
            count: How many draws to make.
            locations: `(M*, D)`.
            times: `(N*,)`.
            generator: The source of random numbers, if not torch's global one.
            noisy: Whether to draw new observations, by adding the model's noise to each cell.
                Extra noise is not added.

        Returns:
            `(count, ..., N*, M*)`.

        Raises:
            ValueError: If `count` is no positive whole number; or if `noisy` asks for a new
                location, and the model has a noise for each location.
        """
        count, (places, times) = check_count(count), self._check(locations, times)
        # A forecaster's draws are other draws than a smoother's, so only these have a gradient.
        smooth = self._history is not None and needs_gradient(*self._inputs(places))
        draws = self._answer(
            lambda g: g.sample(count, places, times, generator), places, times, smooth=smooth
        )
        draws = self._uncentre(places, times, draws.transpose(0, 1)).transpose(0, 1)
        if noisy:
            draws = draws + self._noise_at(places).sqrt() * normal(draws.shape, draws, generator)
        shaped = self._shaped(draws)
        return shaped.movedim(len(self._latest.batch_shape), 0)

    @entry_point
    def update(
        self,
        times: Any,
        values: Any,
        *,
        keep_history: bool | None = None,
        extra_noise: Any = None,
        mask: Any = None,
    ) -> "Posterior":
        """Add new rows of data, as they arrive.

        While there has been no gap, a row and a forecast after it cost O(M²), however long the
        history is.

        Args:
            times: (n,), or (..., n) if each panel has its own. None may be earlier than the last
                time so far.
            values: (..., n, M), at the same locations, with NaN where missing.
            keep_history: False forgets the earlier rows, so that memory stays flat. Only the last
                time and later ones can then be asked for, and there are no gradients. By default
                the last choice stands, and at first the history is kept.
            extra_noise: Known variances that broadcast to `values`.
            mask: As in `SpatialTemporalGP.forward`.

        Returns:
            A new posterior. This one stays as it is.

        Raises:
            ValueError: If a time is too early, a shape is wrong, or `keep_history=True` comes after
                the history was dropped. Panels with their own times must keep their history.
        """
        prior = self._prior
        new = self._new_rows(times, values, extra_noise, mask)
        if new.times.ndim > 1:  # a stream has one last time, so these are solved anew
            if keep_history is False or self._history is None:
                raise ValueError("keep_history=False needs times (N,), which all panels share.")
            return Posterior(prior, new, self._history.extended(new), self._recent)
        if keep_history and self._history is None:
            raise ValueError("keep_history=True came too late: the history is already dropped.")
        history = None
        if self._history is not None and keep_history is not False:
            history = self._history.extended(new)

        recent = torch.cat([self._recent[-8:], new.times[-8:]])[-8:]
        forecasters, gaps = self._forecasters, self._gap_count
        with torch.no_grad():
            gaps = prior.count_gaps(self._data, streamed=True) if forecasters is None else gaps
            added = prior.count_gaps(new, streamed=True)
            rank = gaps if forecasters is None else max(each.rank for each in forecasters)
            if not can_stream(prior, new, rank + added, bool(forecasters), history is not None):
                return Posterior(prior, new, history, recent)
            rows = in_order(prior, new)
            extended = [p for each in forecasters or self._caught_up for p in each.extended(rows)]
        return Posterior(prior, new, history, recent, extended, gaps + added)

    def _new_rows(self, times: Any, values: Any, extra_noise: Any, mask: Any) -> Data:
        latest, device = self._latest, self._latest.values.device
        times = self._check_times(times)
        if own_times := latest.times.ndim > 1:
            times = times.expand(len(latest.times), -1).reshape(*latest.batch_shape, -1)
        new = check_data(latest.locations, times, values, device, extra_noise, mask, own_times)
        if new.batch_shape != latest.batch_shape:
            raise ValueError(
                f"values has batch shape {tuple(new.batch_shape)}, but the posterior has "
                f"{tuple(latest.batch_shape)}."
            )
        first, last = new.times.amin(-1), latest.times.amax(-1)
        if (early := first < last).any():
            raise ValueError(
                f"times must not precede the last time so far, {last[early][0].item()}, got "
                f"{first[early][0].item()}. Condition on all rows at once instead."
            )
        return _copied(new)._replace(locations=latest.locations, dtype=latest.dtype)

    def _check_times(self, times: Any) -> Tensor:
        """Each panel may be asked about its own only if the data had that."""
        latest = self._latest
        batch = latest.batch_shape if latest.times.ndim > 1 else None
        return check_times(times, latest.times.device, self._recent, batch)

    def __copy__(self) -> "Posterior":
        return self

    def __getstate__(self) -> tuple[Modules, Record]:
        """Without any graph, and with only the last row of a history that was dropped."""
        data, forecasters = self._latest, self._forecasters
        if self._history is None:
            last = data.times.argmax()[None]
            data = data._replace(times=data.times[last]).cut(slice(None), last)
        return Modules.of(self._prior), {
            "history": self._history is not None,
            "data": snapshots.record_of_data(data if self._history is None else self._data),
            "recent": self._recent.clone(),
            "stream": forecasters and snapshots.record_of_stream(forecasters),
            "gaps": self._gap_count,
        }

    def __setstate__(self, state: tuple[Modules, Record]) -> None:
        vars(self).update(vars(restored(state[0].prior(), state[1])))

    @cached_property
    def _caught_up(self) -> list[Forecaster]:
        return catch_up(self._prior, self._data)

    def _check(self, locations: Any, times: Any) -> tuple[Tensor | None, Tensor]:
        known = self._latest.locations
        if locations is not None:
            locations = check_locations(locations, known.device, known)
            locations = self._prior.space.identified(locations, known).clone()
        if times is None:
            return locations, self._data.times
        return locations, self._check_times(times).clone()

    def _inputs(self, places: Tensor | None) -> list[Tensor]:
        return [
            *self._prior.tracked(),
            self._latest.locations,
            *([] if places is None else [places]),
        ]

    def _answer(
        self,
        question: Question,
        places: Tensor | None,
        times: Tensor,
        *more: Tensor,
        smooth: bool = False,
    ) -> Tensor:
        """Ask the forecasters if they can tell, and else the history. `more` are further inputs."""
        tracked = self._history is not None and self._history.tracked and torch.is_grad_enabled()
        if not self._forecasters or smooth or tracked or times.min() < self._forecasters[0].last:
            return self._ask_smoothers(question)
        inputs = [*self._inputs(places), *_differentiable(self._latest), *more]

        def rule(upstream: Tensor) -> Gradients:
            if self._history is None:
                raise RuntimeError("A posterior that kept no history has no gradients.")
            with torch.enable_grad():
                return gradients(self._ask_smoothers(question), inputs, upstream)

        with torch.no_grad():
            value = _ask(self._forecasters, question)
        return with_gradient(value, inputs, rule)

    def _uncentre(self, places: Tensor | None, times: Tensor, centred: Tensor) -> Tensor:
        return self._prior.uncentre(
            self._latest.locations if places is None else places, times, centred
        )

    def _noise_at(self, places: Tensor | None) -> Tensor:
        prior, known = self._prior, self._latest.locations
        return prior.space.noise_at(prior.noise, known if places is None else places, known)

    def _shaped(self, result: Tensor) -> Tensor:
        latest = self._latest
        return result.reshape((*latest.batch_shape, *result.shape[1:])).to(latest.dtype)


def posterior_of(prior: Prior, data: Data) -> Posterior:
    """Condition on copies of `prior` and `data`. Bad input is reported now."""
    data = _copied(data)._replace(locations=data.locations.clone())
    posterior = Posterior(prior.frozen(data), data, History.of(data), data.times.flatten())
    _ = posterior.report  # conditions
    return posterior


@entry_point
def joint_at(posterior: Posterior, rows: Tensor) -> tuple[Tensor, Tensor]:
    """The means (..., P) and covariances (..., P, P) of mean + f at `rows` (..., P, 1 + D)."""
    width = 1 + posterior._latest.locations.shape[1]
    if rows.ndim < 2 or rows.shape[-1] != width:
        raise ValueError(
            f"Points have shape {tuple(rows.shape)}, expected rows (t, x...) of {width} numbers."
        )
    locations, _ = posterior._check(rows[..., 1:].flatten(0, -2), rows[..., 0].detach().flatten())
    assert locations is not None
    times = rows[..., 0].double().reshape(-1, rows.shape[-2])
    (smoother,) = posterior._fresh_smoothers()
    mean, covariance = points.joint(smoother, times, locations.unflatten(0, times.shape))
    return mean.view(rows.shape[:-1]), covariance.view(*rows.shape[:-1], -1)


@entry_point
def weights_of(posterior: Posterior) -> Tensor:
    """(..., N, M): the centred values times the inverse of their covariance, with 0 in the gaps."""
    return posterior._shaped(posterior._ask_smoothers(Smoother.placed_weights))


def scores_of(posterior: Posterior) -> Tensor:
    """(..., N, M): rough standardised leave-one-out errors, with NaN in the gaps."""
    scores = posterior._ask_smoothers(Smoother.scores)
    return posterior._shaped(scores.masked_fill(posterior._data.values.isnan(), torch.nan))


def noise_at(posterior: Posterior, locations: Tensor) -> Tensor:
    """The model's noise variance (...) at `locations` (..., D)."""
    places, _ = posterior._check(locations.flatten(0, -2), None)
    return (
        posterior._noise_at(places).expand(locations.shape[:-1].numel()).view(locations.shape[:-1])
    )


def require_one_panel(posterior: Posterior, job: str) -> None:
    if not isinstance(posterior, Posterior):
        raise ValueError(
            f"{job} needs a Posterior, as gp(locations, times, values) gives it, but got "
            f"{type(posterior).__name__}."
        )
    if posterior._latest.batch_shape or posterior._history is None:
        raise ValueError(f"{job} needs the posterior of one panel (N, M), with its history kept.")
    if posterior._data.values.isnan().all():
        raise ValueError("values has no observed cell: every one is NaN.")


def restored(prior: Prior, record: Record) -> Posterior:
    """From a frozen `prior`, and the record in a posterior's state."""
    data = snapshots.data_in(record["data"], prior.raw_noise.device)
    checked = prior.admit(*data[:3], data.extra)
    data = data._replace(complete=checked.complete)
    stream = record["stream"] and snapshots.stream_in(record["stream"], prior, data.locations)
    history, recent = History.of(data), record["recent"].to(data.times.device)
    return Posterior(
        prior, data, history if record["history"] else None, recent, stream, record["gaps"]
    )


def _ask(groups: Sequence[Any], question: Callable[[Any], Tensor]) -> Tensor:
    return assemble([group.members for group in groups], [question(group) for group in groups])


def _differentiable(data: Data) -> list[Tensor]:
    return [data.values] if data.extra is None else [data.values, data.extra]


def _copied(data: Data) -> Data:
    return data._replace(times=data.times.clone(), values=data.values.clone())
