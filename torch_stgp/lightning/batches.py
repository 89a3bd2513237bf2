"""Take the panels out of a batch, however it was collated, combined or shared among ranks."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

from torch import Tensor
from torch.utils.data import DistributedSampler

PanelBatch = Sequence[Tensor]  # locations, times, values, and whatever a step takes after them


class Noisy(list[Any]):
    """A panel with known variances of its values."""

    def __init__(self, parts: Sequence[Any], extra_noise: Any) -> None:
        super().__init__(parts)
        self.extra_noise = extra_noise


def _named(batch: Mapping[str, Any]) -> list[PanelBatch]:
    if unknown := set(batch) - {"locations", "times", "values", "targets", "extra_noise"}:
        raise ValueError(f"A batch has the key {min(unknown)!r}, which is not one of a panel's.")
    parts = [batch[name] for name in ("locations", "times", "values", "targets") if name in batch]
    if (extra := batch.get("extra_noise")) is None:
        return panels_of(parts)
    if parts[1].ndim == 2:
        return [Noisy(panel, own) for panel, own in zip(panels_of(parts), extra, strict=True)]
    return [Noisy(parts, extra)]


def panels_of(batch: Any) -> list[PanelBatch]:
    """A default `DataLoader` stacks whole panels, and several loaders give a list or a dict."""
    if isinstance(batch, Mapping) and hasattr(batch.get("times"), "ndim"):
        return _named(batch)
    parts = list(batch.values()) if isinstance(batch, Mapping) else batch
    if isinstance(parts, tuple | list):
        if all(each is None or isinstance(each, Mapping | tuple | list) for each in parts):
            return [panel for each in parts if each is not None for panel in panels_of(each)]
        if parts is batch and len(batch) >= 3 and hasattr(batch[1], "ndim"):
            return list(zip(*batch, strict=True)) if batch[1].ndim == 2 else [batch]
    raise ValueError(f"A batch must be (locations, times, values), got {type(batch).__name__}.")


def nth_loader(loaders: Any, index: int) -> Any:
    """Of one loader, or of any nesting of lists and dicts of them, in Lightning's order."""

    def flat(each: Any) -> list[Any]:
        each = list(each.values()) if isinstance(each, Mapping) else each
        return (
            [x for part in each for x in flat(part)] if isinstance(each, tuple | list) else [each]
        )

    found = flat(loaders)
    return found[index] if index < len(found) else None


def without_repeats(batch: Any, loaders: Any, index: int, once: bool = False) -> Any:
    """Batch `index` of `loaders`, less the panels that were repeated to even out the ranks.

    Lightning starts a short loader again while a longer one lasts. With `once`, that is left out
    too. A batch without repeats is returned as it is.
    """
    if isinstance(loaders, Mapping) and isinstance(batch, Mapping):
        return {key: without_repeats(batch[key], loaders[key], index, once) for key in batch}
    if isinstance(loaders, tuple | list) and len(loaders) == len(batch):
        return [without_repeats(b, own, index, once) for b, own in zip(batch, loaders, strict=True)]
    batcher = getattr(loaders, "batch_sampler", None)
    sampler = getattr(batcher, "sampler", getattr(loaders, "sampler", None))
    if batch is None or not isinstance(sampler, Sized):
        return batch
    if once and index >= len(loaders):
        return []
    if not isinstance(sampler, DistributedSampler) or sampler.drop_last:
        return batch
    # The sampler pads the shuffled order at its end, and deals it out to the ranks in turn.
    size = getattr(batcher, "batch_size", 1)
    done, total = index % len(loaders) * size, len(sampler.dataset)  # type: ignore[arg-type]
    count = min(size, len(sampler) - done)
    real = len(range(sampler.rank, total, sampler.num_replicas)) - done
    return batch if real >= count else _first(panels_of(batch), real, count)


def _first(panels: list[PanelBatch], real: int, count: int) -> list[PanelBatch]:
    """The first `real` of `count` samples."""
    if len(panels) == count or real <= 0:
        return panels[: max(real, 0)]
    if len(panels) == 1 and panels[0][2].shape[:-2][:1] == (count,):  # only values were stacked
        parts = [*panels[0][:2], *(each[:real] for each in panels[0][2:])]
        if not isinstance(panels[0], Noisy):
            return [parts]
        return [Noisy(parts, panels[0].extra_noise.expand_as(panels[0][2])[:real])]
    raise ValueError(
        "The panels do not divide among the ranks, and the repeated one cannot be found in a batch "
        "that is collated like this. Use the default collate_fn, or batch_size=None."
    )
