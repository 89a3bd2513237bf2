"""Hide observed cells, in runs like the panel's own gaps."""

import numpy

_SHARE, _CELLS = 0.08, 40_000  # to hide, at most
_USUAL_RUN, _LONGEST_RUN = 12, 60


def _run_lengths(missing: numpy.ndarray) -> numpy.ndarray:
    edges = numpy.diff(missing.T.astype(numpy.int8), prepend=0, append=0).ravel()
    return numpy.flatnonzero(edges < 0) - numpy.flatnonzero(edges > 0)


def hide_like(missing: numpy.ndarray, random: numpy.random.Generator) -> numpy.ndarray:
    """Observed cells (N, M) to hide. A panel with hardly a gap gets runs of a usual length."""
    (rows, columns), own = missing.shape, _run_lengths(missing)
    lengths = own if len(own) >= 10 else numpy.array([_USUAL_RUN])
    lengths = lengths.clip(1, numpy.clip(rows // 20, 1, _LONGEST_RUN))
    share, hidden = min(_SHARE, _CELLS / (~missing).sum()), numpy.zeros_like(missing)
    for length in random.choice(lengths, round(share * missing.size / lengths.mean())):
        first = random.integers(rows - length + 1)
        hidden[first : first + length, random.integers(columns)] = True
    hidden &= ~missing
    return hidden & (~missing & ~hidden).any(0)  # no station is left without a value
