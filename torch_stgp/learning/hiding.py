"""Hide observed cells, in runs or clouds like the panel's own gaps."""

import numpy

from torch_stgp.learning import settings


def _run_lengths(missing: numpy.ndarray) -> numpy.ndarray:
    edges = numpy.diff(missing.T.astype(numpy.int8), prepend=0, append=0).ravel()
    return numpy.flatnonzero(edges < 0) - numpy.flatnonzero(edges > 0)


def hide_runs(missing: numpy.ndarray, random: numpy.random.Generator) -> numpy.ndarray:
    """Observed cells (N, M) to hide. A panel with hardly a gap gets runs of a usual length."""
    (rows, columns), own = missing.shape, _run_lengths(missing)
    lengths = own if len(own) >= 10 else numpy.array([settings.USUAL_RUN])
    lengths = lengths.clip(1, numpy.clip(rows // 20, 1, settings.LONGEST_RUN))
    share = min(settings.HIDDEN_SHARE, settings.MOST_HIDDEN / (~missing).sum())
    hidden = numpy.zeros_like(missing)
    for length in random.choice(lengths, round(share * missing.size / lengths.mean())):
        first = random.integers(rows - length + 1)
        hidden[first : first + length, random.integers(columns)] = True
    hidden &= ~missing
    return hidden & (~missing & ~hidden).any(0)  # no station is left without a value


def clouds(shape: tuple[int, ...], share: float, random: numpy.random.Generator) -> numpy.ndarray:
    """Patches (N, R, C) with ragged edges, over that `share` of each image."""
    count, rows, columns = shape
    waves = numpy.hypot(numpy.fft.fftfreq(rows)[:, None], numpy.fft.rfftfreq(columns))
    spectrum = (1 + (waves * (rows * columns) ** 0.5 / 4) ** 2) ** -0.9
    masks = numpy.empty(shape, bool)
    for k in range(count):
        white = numpy.fft.rfft2(random.standard_normal((rows, columns)))
        field = numpy.fft.irfft2(white * spectrum, (rows, columns))
        masks[k] = field < numpy.quantile(field, share)
    return masks


def hide_clouds(
    missing: numpy.ndarray, random: numpy.random.Generator, in_turn: bool = False
) -> numpy.ndarray:
    """Observed cells (N, R, C) to hide: the images' own clouds, turned round, or else made up.

    `in_turn` takes images and clouds in their order, so that they last as long as the real ones.
    """
    seen = ~missing
    sea = seen.any(0) | (len(seen) == 1)
    own = (missing & sea)[:, ::-1, ::-1]
    shares = own.sum((1, 2)) / sea.sum()
    hidden, left = numpy.zeros_like(missing), settings.HIDDEN_IN_CLOUDS * seen.sum()
    if len(usable := numpy.flatnonzero((shares > 0.03) & (shares < 0.7))):
        order = random.permutation(len(seen))
        for image in numpy.roll(numpy.arange(len(seen)), order[0]) if in_turn else order:
            cloud = usable[image % len(usable)] if in_turn else random.choice(usable)
            hidden[image] = own[cloud] & seen[image]
            if (left := left - hidden[image].sum()) < 0:
                break
    if not 0.2 * settings.HIDDEN_IN_CLOUDS < hidden.sum() / seen.sum() < 0.6:
        hidden = clouds(missing.shape, settings.HIDDEN_IN_CLOUDS, random) & seen
    return hidden & (seen & ~hidden).any((1, 2), keepdims=True)  # no image is left without a value
