"""The study of system identification: a family of random systems, with and without space."""

import copy
from typing import NamedTuple

import gpytorch
import numpy
import scipy.signal
import torch

from torch_stgp.evaluation.scores import fit_percent
from torch_stgp.pipeline.station_fill import fill_by_station
from torch_stgp.support.gaussian import covered
from torch_stgp.sysid import DampedSine, identify
from torch_stgp.sysid.damped_sine import DampedSineResponse


class Family(NamedTuple):
    locations: numpy.ndarray  # (M, 10): the real and imaginary parts of the five slow poles
    responses: numpy.ndarray  # (N, M), from lag 0 on
    outputs: numpy.ndarray  # (N, M), with a mean signal-to-noise ratio of 1


def _poles(
    random: numpy.random.Generator, count: int, low: float, high: float
) -> tuple[numpy.ndarray, numpy.ndarray]:
    """Real poles, and one of each complex pair, with moduli between `low` and `high`."""
    pairs = random.binomial(count // 2, 0.5)
    real = random.uniform(low, high, count - 2 * pairs) * random.choice([-1, 1], count - 2 * pairs)
    return real, random.uniform(low, high, pairs) * numpy.exp(
        1j * random.uniform(0, numpy.pi, pairs)
    )


def random_family(seed: int, systems: int, signal: numpy.ndarray) -> Family:
    """A system of order 30, and copies whose five slowest poles each move by up to 0.05."""
    random = numpy.random.default_rng(seed)
    (real, paired), fast = _poles(random, 5, 0.8, 0.9), _poles(random, 25, 0.0, 0.75)
    poles = numpy.concatenate([real, paired, *fast])
    residues = random.normal(size=len(poles)) + 1j * random.normal(size=len(poles))
    base = numpy.append(0.0, (poles ** numpy.arange(len(signal) - 1)[:, None] @ residues).real)

    shifts = 0.05 * numpy.sqrt(random.random((systems, len(paired))))
    moved = paired + shifts * numpy.exp(2j * numpy.pi * random.random(shifts.shape))
    slow = numpy.hstack(
        [real + random.uniform(-0.05, 0.05, (systems, len(real))), moved, moved.conj()]
    )
    cancel = numpy.poly([*real, *paired, *paired.conj()]).real
    responses = numpy.stack(
        [scipy.signal.lfilter(cancel, numpy.poly(each).real, base) for each in slow], 1
    )
    clean = scipy.signal.lfilter(signal, [1.0], responses, axis=0)
    outputs = clean + numpy.sqrt(clean.var(0).mean()) * random.normal(size=clean.shape)
    return Family(numpy.stack([slow.real, slow.imag], -1).reshape(systems, -1), responses, outputs)


def systems_study(
    seed: int,
    *,
    systems: int = 500,
    samples: int = 400,
    order: int = 125,
    damping: float = 0.01,
    frequency: float = numpy.pi / 8,
    starts: int = 5,
    progress: bool = True,
) -> dict[str, float]:
    """Run the paper's study of system identification, on a random family of systems.

    Args:
        seed: The seed of the family.
        systems: How many systems it has.
        samples: The length of each output.
        order: The lags to estimate.
        damping: That of the input, which is a `DampedSine`.
        frequency: That of the input.
        starts: As in `sysid.identify`.
        progress: Whether to show progress on standard error.

    Returns:
        The mean fit of the impulse responses when they are estimated "together", and "separately",
        where each system learns its own kernel and noise from the joint ones. "coverage" is that of
        the joint estimate's 95% intervals.
    """
    signal = DampedSine(damping, frequency)
    locations, responses, outputs = random_family(seed, systems, signal.samples(samples).numpy())
    truth = responses[1 : order + 1]
    joint = identify(locations, signal, outputs, order, starts=starts, progress=progress)
    mean, variance = joint.impulse_responses()

    kernel = DampedSineResponse(copy.deepcopy(joint.response_kernel), signal)
    alone, estimates = fill_by_station(kernel, numpy.arange(samples), outputs, joint.noise), []
    for system in range(systems):
        kernel.load_state_dict(
            {name: each[system] for name, each in alone.parameters.items()}, strict=False
        )
        single = identify(
            locations[[system]],
            signal,
            outputs[:, [system]],
            order,
            spatial_kernel=gpytorch.kernels.RBFKernel(),
            response_kernel=kernel.response,
            noise=alone.noise[system].item(),
            starts=0,
        )
        estimates.append(single.impulse_responses().mean)
    return {
        "together": fit_percent(truth.T, mean.numpy().T).mean(),
        "separately": fit_percent(truth.T, torch.cat(estimates, 1).numpy().T).mean(),
        "coverage": covered(torch.tensor(truth) - mean, variance).double().mean().item(),
    }
