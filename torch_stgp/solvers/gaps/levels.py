"""An approximate inverse of Q_mm on a lattice, as a sum over scales.

That inverse is the covariance of the missing cells given the others. Waves of any length are free
deep inside a cloud, and are pinned down within about a wavelength of a value. So each band of the
spectrum is applied between two tapers, which fall to zero at that distance from the values.

A cloud's spectrum is that of its image given all others. Cells that never have a value also get
the spectra of the slow patterns in time, which no other image pins down there.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import converted, empty
from torch_stgp.kalman.interface import joined
from torch_stgp.kernels.lattice.modes import Modes
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.preconditioner import Preconditioner
from torch_stgp.support.tensors import columns_of

_FIRST = 0.2  # the squared wavenumber at which the finest level ends, next to the greatest
_RATIO = 4.0  # of that from one level to the next
_SHARPNESS = 4.5  # of the blur that finds the values near a cell
# The higher a level stands above the finest, the more firmly values pin it: a factor and a power.
_GRIP, _POWER_OF_GRIP = 0.5, 0.7
_GAIN = 1.6  # of the levels after the finest, for what their tapers take away
_WINDOW = 1.3  # times a level's edge, beyond which it leaves waves to the levels before
_SLOW = 1.5  # a pattern in time, if its variance is so many times that of an image given all others
_CACHED = 2**20  # cells
MOST_TIMES = 3000  # whose patterns are found


class _Level(NamedTuple):
    modes: Modes  # as many as it needs, in float32
    spectra: Tensor  # (n, modes)
    taper: Tensor | None = None  # (n, M)


class Scale(NamedTuple):
    """A level after the finest. It lies between two squared wavenumbers."""

    edge: Tensor
    end: Tensor
    blur: Tensor  # (M,): the spectrum of a bump about as wide as its waves, with a peak of one


def scales_of(
    roughness: Tensor, share: float = _FIRST, sharpness: float = 3.0
) -> tuple[Tensor, Iterator[Scale]]:
    """The squared wavenumber at which the finest level ends, and the levels after it.

    A blur begins to fall at `sharpness` times its level's edge.
    """

    def scales(edge: Tensor) -> Iterator[Scale]:
        while edge > roughness[1:].min() > 0:
            blur = (1 + roughness / (sharpness * edge)) ** -3
            yield Scale(edge, edge / _RATIO, blur / blur.mean())
            edge = edge / _RATIO

    first = share * roughness.max()
    return first, scales(first)


def capped(spectra: Tensor, level: Tensor) -> Tensor:
    return (spectra**-2 + level**-2).rsqrt()


def _levels(modes: Modes, roughness: Tensor, spectra: Tensor, missing: Tensor) -> list[_Level]:
    """For images with these `spectra` (n, M), and gaps (n or 1, M)."""

    def height_at(edge: Tensor) -> Tensor:
        nearest = (roughness - edge).abs_().topk(min(16, len(roughness)), largest=False).indices
        return spectra[:, nearest].mean(1, keepdim=True)

    first, scales = scales_of(roughness, _FIRST, _SHARPNESS)
    whole, finest = modes.mapped(*modes.shape, torch.float32), (lower := height_at(first))
    seen = whole.analyse((~missing).float())
    levels = [_Level(whole, capped(spectra, lower).float())]
    for edge, end, blur in scales:
        upper, cover = height_at(end), whole.synthesise(seen * (blur / blur.max()).float())
        grip = (_GRIP * (upper / finest) ** _POWER_OF_GRIP).float()
        if (
            taper := (cover.clamp_(min=0) * grip).add_(1).pow_(-2)
        ).max() < 0.3:  # no gap is so wide
            break
        window = _GAIN * (1 - roughness / (_WINDOW * edge)).clamp(min=0).view(modes.shape) ** 2
        rows, columns = (int(window.any(axis).nonzero().max()) + 1 for axis in (1, 0))
        own = spectra.unflatten(1, modes.shape)[:, :rows, :columns].flatten(1)
        band = (capped(own, upper) - capped(own, lower)).clamp_(min=0)
        band, lower = band.mul_(window[:rows, :columns].flatten()).float(), upper
        levels.append(_Level(modes.mapped(rows, columns, torch.float32), band, taper))
    return levels


def _apply(levels: list[_Level], images: Tensor) -> Tensor:
    """To (B, n, M). On the CPU, a few images at a time pass all levels while they are cached."""
    total, (count, rows, cells) = empty(images.shape, images).zero_(), images.shape
    size = max(1, _CACHED // (count * cells)) if images.is_cpu else rows
    for own in (slice(first, first + size) for first in range(0, rows, size)):
        for modes, spectra, taper in levels:
            part = images[:, own] if taper is None else images[:, own] * taper[own]
            part = modes.synthesise(modes.analyse(part).mul_(spectra[own]))
            if taper is None:
                total[:, own] += part
            else:
                total[:, own].addcmul_(part, taper[own])
    return total


def patterns_in_time(panel: CompletePanel) -> tuple[Tensor, Tensor]:
    """The eigenvectors (N, N) of a typical Kt, and the variance (N, M) of each in each mode."""
    system, d = panel.system, panel.eigenvalues
    identity = torch.diag(d.new_ones(panel.shape[0]))[None]
    terms = torch.cat([panel.backend.multiply(term, identity) for term in system.by_term()])
    weights = torch.ones_like(d)[:, None] if system.weights is None else system.weights.detach()
    strengths = weights * terms.diagonal(0, 1, 2).mean(1)
    typical = (weights / strengths.sum(1, keepdim=True).clamp(min=1e-300)).mean(0)
    patterns = torch.linalg.eigh(torch.tensordot(typical, terms, 1))[1]
    variances = (terms @ patterns * patterns).sum(1).clamp(min=0)
    return patterns, variances.mT @ weights.mT * d + 1


class ImagePreconditioner(Preconditioner):
    """It acts on whole images in float32. Its finest level replaces the part within each time."""

    @cached_property
    def gaps(self) -> Cells:
        return self.hard_cells()

    @abstractmethod
    def on_images(self, images: Tensor) -> Tensor:
        """The approximate covariance of the gaps times (B, N, M), in units of the noise."""

    def solve(self, vectors: Tensor) -> Tensor:
        if (hard := self.hard) is None:
            return self._in_gaps(vectors)
        result = self.factor.solve(vectors)
        if len(hard):
            result[:, hard] = self._in_gaps(vectors[:, hard])
        return result

    def _in_gaps(self, vectors: Tensor) -> Tensor:
        cells, tiny = self.gaps, torch.finfo(vectors.dtype).tiny
        size, parts = torch.linalg.vector_norm(vectors, dim=1, keepdim=True).clamp(min=tiny), []
        with torch.autocast(vectors.device.type, enabled=False):
            for chunk in cells.panel.chunks(len(vectors)):
                scaled = empty(vectors[chunk].shape, vectors, torch.float32)
                total = self.on_images(
                    cells.embed(torch.div(vectors[chunk], size[chunk], out=scaled))
                )
                parts.append(columns_of(total.flatten(1), cells.positions))
        result = converted(joined(parts, 0), vectors.dtype)
        return result.mul_(size * cells.panel.basis.noise.detach())


class MultilevelPreconditioner(ImagePreconditioner):
    """For `modes` whose squared wavenumbers are `roughness` (M,)."""

    def __init__(self, cells: Cells, modes: Modes, roughness: Tensor) -> None:
        super().__init__(cells)
        self._modes, self._roughness = modes, roughness

    @cached_property
    def _has_land(self) -> bool:
        missing = self.gaps.missing
        return 1 < len(missing) <= MOST_TIMES and bool(missing.all(0).any())

    @cached_property
    @torch.no_grad()
    def _land(self) -> tuple[Tensor, Tensor, list[_Level]] | None:
        """The cells that never have a value, the patterns in time, and the levels of those."""
        panel, land = self.cells.panel, self.gaps.missing.all(0)
        if not self._has_land:
            return None
        patterns, spectra = patterns_in_time(panel)
        if self._clouds:  # their levels serve the quick patterns well enough
            slow = (spectra * self.blocks.precisions.mean(0)).amax(1) > _SLOW
            if not slow.any():
                return None
            patterns, spectra = patterns[:, slow], spectra[slow]
        levels = _levels(self._modes, self._roughness, spectra, land[None])
        return land.float(), patterns.float(), levels

    @cached_property
    @torch.no_grad()
    def _clouds(self) -> list[_Level]:
        missing = self.gaps.missing
        if self._has_land and not (missing & ~missing.all(0)).any():
            return []
        return _levels(self._modes, self._roughness, 1 / self.blocks.precisions, missing)

    def on_images(self, images: Tensor) -> Tensor:
        total = _apply(self._clouds, images)
        if self._land is not None:
            land, patterns, levels = self._land
            total.addcmul_(patterns @ _apply(levels, patterns.mT @ images * land), land)
        return total
