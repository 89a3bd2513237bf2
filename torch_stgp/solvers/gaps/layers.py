"""An approximate inverse of Q_mm for a field that moves, as a sum over scales in space and time.

As in `levels`, each band of the spectrum is applied between two tapers, which fall to zero within
about a wavelength of a value. Here a band is also quick, slow or lasting, for someone who travels
with the field. A value pins down quick changes in its own image, slow ones in the images around it,
and lasting ones in all.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_stgp.kernels.lattice.torus import Torus
from torch_stgp.solvers.gaps.cells import Cells
from torch_stgp.solvers.gaps.levels import (
    MOST_TIMES,
    ImagePreconditioner,
    capped,
    patterns_in_time,
    scales_of,
)

_SLOW = 3  # images: a slow change takes at least so many
_FIRST = 0.1  # as in `levels`. It is less here, since each layer costs more
_SHARED = 0.3  # of the slow band, if it joins the quick one
_PULL = 0.5  # of each value nearby on a taper


class _Layer(NamedTuple):
    spectra: Tensor  # (N, R, waves): for each pattern in time, of as many waves in x as it needs
    taper: Tensor  # (N, R, C)


class _Bands(NamedTuple):
    patterns: Tensor | None  # (N, N): in time
    finest: Tensor  # the spectra of the finest quick layer, which needs no taper
    layers: list[_Layer]  # the other quick ones, and the slow ones
    lasting: list[_Layer]  # of the slowest pattern alone


def _transformed(images: Tensor, waves: int) -> Tensor:
    """The first so many columns of a real FFT. The others are spared its second pass."""
    if waves > images.shape[-1] // 2:
        return torch.fft.rfft2(images)
    return torch.fft.fft(torch.fft.rfft(images)[..., :waves], dim=-2)


def _images(spectra: Tensor, width: int) -> Tensor:
    return torch.fft.irfft(torch.fft.ifft(spectra, dim=-2), width)


def _mixed(matrix: Tensor, spectra: Tensor) -> Tensor:
    """A real `matrix` (N, N) times complex `spectra` (..., N, R, waves), along their rows."""
    parts = torch.view_as_real(spectra)
    return torch.view_as_complex((matrix @ parts.flatten(-3)).view(parts.shape))


class LayeredPreconditioner(ImagePreconditioner):
    """For `modes` whose squared wavenumbers are `roughness` (M,).

    The `phases` (N, R, half) move each image into the frame.
    """

    def __init__(self, cells: Cells, modes: Torus, roughness: Tensor, phases: Tensor) -> None:
        super().__init__(cells)
        self._modes, self._roughness, self._phases = modes, roughness, phases.to(torch.complex64)
        self._undone = self._phases.conj().resolve_conj()

    @cached_property
    @torch.no_grad()
    def _bands(self) -> _Bands:
        missing, count = self.gaps.missing, self.cells.panel.shape[0]
        seen = torch.fft.rfft2((~missing).float().unflatten(1, self._modes.shape))
        if not 1 < count <= MOST_TIMES:  # each image is then taken by itself
            spectra = self._modes.by_wave(1 / self.blocks.precisions).float()
            finest, *layers = self._layers(spectra, seen)
            return _Bands(None, finest.spectra, layers, [])
        # The patterns come in rising order of their variance, so the slowest is the last.
        patterns, variances = patterns_in_time(self.cells.panel)
        spectra = self._modes.by_wave(variances).float()
        quick, passing = (capped(spectra, spectra[-1 - k]) for k in (max(1, count // _SLOW), 1))
        # Without clouds, slow changes are free about where quick ones are, and share their layers.
        apart = count >= 2 * _SLOW and bool((missing != missing[0]).any())
        finest, *layers = self._layers(quick if apart else quick.lerp(passing, _SHARED), seen)
        rows, followed = torch.arange(count).to(spectra), seen * self._phases
        if apart:
            nearness = (-(((rows[:, None] - rows) / _SLOW) ** 2)).exp()
            layers += self._layers(passing - quick, _mixed(nearness, followed) * self._undone)
        lasting = self._layers((spectra - passing)[-1:], followed.sum(0, keepdim=True))
        return _Bands(patterns.float(), finest.spectra, layers, list(lasting))

    def _layers(self, spectra: Tensor, seen: Tensor) -> Iterator[_Layer]:
        """For one band in time. `seen` is the FFT of the values that pin it down in each image."""
        modes, roughness = self._modes, self._modes.by_wave(self._roughness)
        spectra = spectra.clamp(min=1e-6)

        def height_at(edge: Tensor) -> Tensor:
            distances = (roughness - edge).abs().flatten()
            nearest = distances.topk(min(8, len(distances)), largest=False).indices
            return spectra.flatten(1)[:, nearest].mean(1)[:, None, None]

        def taper(blur: Tensor | float) -> Tensor:
            values_near = torch.fft.irfft2(seen * blur, modes.shape).clamp_(min=0)
            return values_near.mul_(_PULL).add_(1).pow_(-2)

        first, scales = scales_of(self._roughness, _FIRST)
        lower = height_at(first)
        yield _Layer(capped(spectra, lower), taper(1.0))
        for edge, end, blur in scales:
            if (own := taper(modes.by_wave(blur).float())).max() < 0.3:  # no gap is so wide
                return
            window = (1 - roughness / (2 * edge)).clamp(min=0).float() ** 2
            waves, upper = int(window.any(0).sum()), height_at(end)
            band = capped(spectra[..., :waves], upper) - capped(spectra[..., :waves], lower)
            yield _Layer(band.clamp_(min=0).mul_(window[:, :waves]), own)
            lower = upper

    def _analysed(self, images: Tensor, waves: int) -> Tensor:
        """The first so many `waves` in x of `images` (B, N, R, C), by pattern in the frame."""
        spectra = _transformed(images, waves).mul_(self._phases[..., :waves])
        patterns = self._bands.patterns
        return spectra if patterns is None else _mixed(patterns.mT, spectra)

    def _synthesised(self, spectra: Tensor) -> Tensor:
        patterns = self._bands.patterns
        spectra = spectra if patterns is None else _mixed(patterns, spectra)
        return _images(spectra.mul_(self._undone[..., : spectra.shape[-1]]), self._modes.x.size)

    def on_images(self, images: Tensor) -> Tensor:
        images = images.unflatten(2, self._modes.shape)
        _, finest, layers, lasting = self._bands
        spectra, width = self._analysed(images, self._modes.half), self._modes.x.size
        slowest, spectra = _images(spectra[:, -1:], width), spectra.mul_(finest)
        for band, taper in lasting:  # they lie still in the frame, and take only one image there
            smoothed = _images(_transformed(slowest * taper, band.shape[-1]).mul_(band), width)
            spectra[:, -1:] += torch.fft.rfft2(smoothed.mul_(taper))
        total = self._synthesised(spectra)
        for band, taper in layers:
            spectra = self._analysed(images * taper, band.shape[-1]).mul_(band)
            total.addcmul_(self._synthesised(spectra), taper)
        return total
