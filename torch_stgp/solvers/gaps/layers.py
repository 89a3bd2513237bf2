"""An approximate inverse of Q_mm for a field that moves, as a sum over scales in space and time.

As in `levels`, each band of the spectrum is applied between two tapers, which fall to zero within
about a wavelength of a value. Here a band is also quick or slow, for someone who travels with the
field. Values pin down quick changes only in their own image, and slow ones in the images around it
too. A margin or a lasting outage is free in both.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kernels.lattice.torus import Torus
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.levels import capped, patterns_in_time, scales_of
from torch_stgp.solvers.gaps.preconditioner import Preconditioner

_SLOW = 4  # images: a slow change takes at least so many
_PULL = 0.5  # of each value nearby on a taper


class _Layer(NamedTuple):
    spectra: Tensor  # (N, R, waves): for each pattern in time, of as many waves in x as it needs
    taper: Tensor | None  # (N, R, C)


def _mixed(matrix: Tensor, spectra: Tensor) -> Tensor:
    """A real `matrix` (N, N) times complex `spectra` (..., N, R, waves), along their rows."""
    parts = torch.view_as_real(spectra)
    return torch.view_as_complex((matrix @ parts.flatten(-3)).view(parts.shape))


class LayeredPreconditioner(Preconditioner):
    """For `modes` whose squared wavenumbers are `roughness` (M,). It is applied in float32.

    The `phases` (N, R, half) move each image into the frame.
    """

    slack = 10.0

    def __init__(self, cells: Cells, modes: Torus, roughness: Tensor, phases: Tensor) -> None:
        super().__init__(cells)
        self._modes, self._roughness, self._phases = modes, roughness, phases.to(torch.complex64)

    @cached_property
    def _gaps(self) -> Cells:
        return self.hard_cells()

    @cached_property
    @torch.no_grad()
    def _parts(self) -> tuple[Tensor, list[_Layer]]:
        """The patterns in time (N, N), and the layers."""
        patterns, variances = patterns_in_time(self.cells.panel)
        spectra, count = self._modes.by_wave(variances).float(), len(patterns)
        seen = torch.fft.rfft2((~self._gaps.missing).float().unflatten(1, self._modes.shape))
        if count == 1:
            return patterns.float(), list(self._layers(spectra, seen, quick=True))
        # The patterns come in rising order of their variance, so the slow ones are last.
        quick = capped(spectra, spectra[-1 - max(1, count // _SLOW)])
        rows = torch.arange(count, dtype=torch.float32, device=spectra.device)
        nearness = (-(((rows[:, None] - rows) / _SLOW) ** 2)).exp()
        around = _mixed(nearness, seen * self._phases) * self._phases.conj()
        slow = (spectra - quick).clamp_(min=1e-6)
        layers = [*self._layers(quick, seen, quick=True), *self._layers(slow, around, quick=False)]
        return patterns.float(), layers

    def _layers(self, spectra: Tensor, seen: Tensor, quick: bool) -> Iterator[_Layer]:
        """For one band in time. `seen` is the FFT of the values that pin it down in each image."""
        modes, roughness = self._modes, self._modes.by_wave(self._roughness)

        def height_at(edge: Tensor) -> Tensor:
            distances = (roughness - edge).abs().flatten()
            nearest = distances.topk(min(8, len(distances)), largest=False).indices
            return spectra.flatten(1)[:, nearest].mean(1)[:, None, None]

        def taper(blur: Tensor | float) -> Tensor:
            values_near = torch.fft.irfft2(seen * blur, modes.shape).clamp_(min=0)
            return values_near.mul_(_PULL).add_(1).pow_(-2)

        first, scales = scales_of(self._roughness)
        lower = height_at(first)
        yield _Layer(capped(spectra, lower), None if quick else taper(1.0))
        for edge, end, blur in scales:
            if (own := taper(modes.by_wave(blur).float())).max() < 0.3:  # no gap is so wide
                return
            window = (1 - roughness / (2 * edge)).clamp(min=0).float() ** 2
            waves, upper = int(window.any(0).sum()), height_at(end)
            band = capped(spectra[..., :waves], upper) - capped(spectra[..., :waves], lower)
            yield _Layer(band.clamp_(min=0).mul_(window[:, :waves]), own)
            lower = upper

    def _applied(self, spectra: Tensor, images: Tensor) -> Tensor:
        """The covariance with these `spectra`, times `images` (B, N, R, C)."""
        patterns, phases = self._parts[0], self._phases[..., : spectra.shape[-1]]
        waves = torch.fft.fft(torch.fft.rfft(images)[..., : spectra.shape[-1]], dim=-2)
        waves = _mixed(patterns, _mixed(patterns.mT, phases * waves).mul_(spectra))
        waves = torch.fft.ifft(waves.mul_(phases.conj()), dim=-2)
        return torch.fft.irfft(waves, images.shape[-1])

    def with_slow_part(self, vectors: Tensor, within_time: Tensor | None) -> Tensor:
        """The finest quick layer takes the place of the part within each time."""
        cells, tiny = self._gaps, torch.finfo(vectors.dtype).tiny
        size, parts = vectors.abs().amax(1, keepdim=True).clamp(min=tiny), []
        with torch.autocast(vectors.device.type, enabled=False):
            for chunk in cells.panel.chunks(len(vectors)):
                images = cells.embed((vectors[chunk] / size[chunk]).float())
                images = images.unflatten(2, self._modes.shape)
                total = torch.zeros_like(images)
                for spectra, taper in self._parts[1]:
                    if taper is None:
                        total += self._applied(spectra, images)
                    else:
                        total.addcmul_(self._applied(spectra, images * taper), taper)
                parts.append(total.flatten(1).gather(1, cells.positions.expand(len(total), -1)))
        return torch.cat(parts) * (size * cells.panel.basis.noise.detach())
