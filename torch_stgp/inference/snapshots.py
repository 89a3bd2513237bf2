"""A posterior as modules without a graph, and as tensors and plain values. And back."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_stgp.inference.copies import Copier
from torch_stgp.inference.forecaster import Forecaster
from torch_stgp.inference.inputs import Data, check_data
from torch_stgp.inference.mean import Mean
from torch_stgp.inference.parts import Part
from torch_stgp.inference.prior import Prior
from torch_stgp.inference.spaces import space_of
from torch_stgp.kalman.interface import State
from torch_stgp.kernels.by_scale import varies_by_scale
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.solvers.spectral import Decomposer, Spectrum
from torch_stgp.solvers.stream import Belief

Record = dict[str, Any]


class Modules(NamedTuple):
    """Of a frozen prior."""

    spatial_kernel: Any
    temporal_kernel: Any
    mean: nn.Module | None
    raw_noise: Tensor
    raw_noise_constraint: Any
    backend: str
    gaps: GapSettings

    @classmethod
    @torch.no_grad()
    def of(cls, prior: Prior) -> "Modules":
        space, time = (Copier().module(part.module) for part in (prior.space.part, prior.time))
        mean = None if prior.mean is None else Copier().module(prior.mean.part.module)
        noise = prior.raw_noise.detach().clone(), Copier().module(prior.noise_constraint)
        return cls(space, time, mean, *noise, prior.backend_name, prior.settings)

    def prior(self) -> Prior:
        by_scale = varies_by_scale(self.temporal_kernel)
        return Prior(
            space_of(Part(self.spatial_kernel, frozen=True), by_scale, self.raw_noise),
            Part(self.temporal_kernel, frozen=True),
            by_scale,
            None if self.mean is None else Mean(Part(self.mean, frozen=True)),
            self.raw_noise,
            self.raw_noise_constraint,
            self.backend,
            self.gaps,
            Decomposer(),
            None,
        )


def _own(tensor: Tensor) -> Tensor:
    """A view would take all of its storage into a file."""
    return tensor.detach().clone()


def record_of_data(data: Data) -> Record:
    shape = (*data.batch_shape, *data.values.shape[1:])
    return {
        "locations": _own(data.locations),
        "times": _own(data.times).reshape(shape[:-1] if data.times.ndim > 1 else -1),
        "values": _own(data.values).reshape(shape),
        "extra_noise": None if data.extra is None else _own(data.extra).reshape(shape),
        "dtype": data.dtype,
    }


def data_in(record: Record, device: torch.device) -> Data:
    locations, times, values = (record[name] for name in ("locations", "times", "values"))
    data = check_data(locations, times, values, device, record["extra_noise"], own_times=True)
    return data._replace(dtype=record["dtype"])


@torch.no_grad()
def record_of_stream(forecasters: list[Forecaster]) -> Record:
    """Another machine may find eigenvectors of other signs.

    So the basis is kept too, or else the means are kept at the nodes.
    """
    first, last = forecasters[0].first, forecasters[0].last
    basis, groups = forecasters[0].basis.at(last), []
    saved = forecasters[0].prior.space.saved_basis(basis)
    for each in forecasters:
        state = each.belief.state
        if saved is None:
            state = state._replace(mean=basis.rotate_back(state.mean.mT).mT)
        tensors = {name: _own(tensor) for name, tensor in state._asdict().items()}
        groups.append({"members": list(each.members), "rank": each.belief.rank, **tensors})
    return {"first": _own(first), "last": _own(last), "basis": saved, "groups": groups}


@torch.no_grad()
def stream_in(record: Record, prior: Prior, locations: Tensor) -> list[Forecaster]:
    device, known = locations.device, prior
    if record["basis"] is not None:
        eigenvalues, vectors = (each.to(device) for each in record["basis"])
        if not (
            vectors.shape == 2 * eigenvalues.shape and (vectors * eigenvalues).isfinite().all()
        ):
            raise RuntimeError("its basis is no square table of finite numbers")
        spectrum = Spectrum(eigenvalues, vectors.mT.contiguous().mT)  # laid out as by eigh
        known = replace(prior, decompose=lambda *_: spectrum)
    last, forecasters = record["last"].to(device), []
    first = record.get("first", last).to(device)  # older files lack it
    basis, nodes = known.basis(locations, last, prior.noise), prior.space.nodes(locations)
    for group in record["groups"]:
        state = State(*(group[name].to(device) for name in State._fields))
        _require_state(state, len(basis.eigenvalues), len(prior.state_space(last).observation))
        if record["basis"] is None:
            state = state._replace(mean=(basis.rotate(state.mean.mT) * basis.noise).mT)
        belief, weighting = (
            Belief(state, len(group["members"]), group["rank"]),
            prior.weighting(basis),
        )
        forecasters.append(
            Forecaster(prior, group["members"], basis, weighting, first, last, belief, nodes)
        )
    return forecasters


def _require_state(state: State, modes: int, size: int) -> None:
    shapes = [(len(state.mean), modes, size), (modes, size, size), (modes, size, size)]
    if [each.shape for each in state] != shapes or not all(each.isfinite().all() for each in state):
        raise RuntimeError(f"its stream is not {size} finite states for each of {modes} modes")
