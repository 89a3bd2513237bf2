"""Take the panels out of a batch, however it was collated, combined or shared among ranks."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

from torch import Tensor
from torch.utils.data import DistributedSampler

from torch_stgp.inference.inputs import masked

_KEYS = {"locations", "times", "values", "targets", "extra_noise", "mask"}


class PanelBatch(list[Any]):
    """Locations, times, values, and whatever a step takes after them.

    Attributes:
        extra_noise: Known variances that broadcast to the values, or None.
        named: Whether it came as a dictionary, so that a fourth item can only be `targets`.
        stacked: Whether its times and all that follows have a first axis of samples.
    """

    def __init__(self, parts: Sequence[Any], extra_noise: Any = None, named: bool = False) -> None:
        super().__init__(parts)
        self.extra_noise, self.named, self.stacked = extra_noise, named, parts[1].ndim == 2

    @property
    def data(self) -> tuple[Any, Any, Any]:
        """The arguments of the model."""
        locations, times, values = self[:3]
        return locations, _by_sample(times, values.ndim - 1) if self.stacked else times, values

    def cut(self, index: int | slice) -> "PanelBatch":
        """Some of its samples. Only their values and what follows may be stacked."""
        times, extra = self[1][index] if self.stacked else self[1], self.extra_noise
        extra = None if extra is None else extra.expand_as(self[2])[index]
        return PanelBatch([self[0], times, *(each[index] for each in self[2:])], extra, self.named)

    def apart(self) -> list["PanelBatch"]:
        """One for each sample, if it is stacked."""
        return [self.cut(k) for k in range(len(self[1]))] if self.stacked else [self]


def _by_sample(stacked: Tensor, ndim: int) -> Tensor:
    """With axes put in after the first, so that each sample's own broadcasts as it did alone."""
    return stacked[:, *[None] * (ndim - stacked.ndim)]


def _panels(
    parts: list[Any], extra: Any = None, mask: Any = None, named: bool = False
) -> list[PanelBatch]:
    """Samples stay together if they have the same locations, to be solved in one pass."""
    locations, times, values = parts[:3]
    collated = times.ndim == 2 and locations.shape[:2] == (len(times), values.shape[-1])
    if collated:
        extra, mask = (
            None if each is None else _by_sample(each, values.ndim) for each in (extra, mask)
        )
    if mask is not None:
        parts[2] = masked(values, mask)
    if not collated:
        return [PanelBatch(parts, extra, named)]
    if not locations.requires_grad and (locations == locations[0]).all():
        return [PanelBatch([locations[0], *parts[1:]], extra, named)]
    panels = PanelBatch(parts, extra, named).apart()
    for panel, own in zip(panels, locations, strict=True):
        panel[0] = own
    return panels


def panels_of(batch: Any) -> list[PanelBatch]:
    """A default `DataLoader` stacks whole panels, and several loaders give a list or a dict."""
    if isinstance(batch, PanelBatch):
        return [batch]
    if isinstance(batch, Mapping) and hasattr(batch.get("times"), "ndim"):
        if unknown := set(batch) - _KEYS:
            raise ValueError(
                f"A batch has the key {min(unknown)!r}, which is not one of a panel's."
            )
        if lacking := {"locations", "values"} - set(batch):
            raise ValueError(f"A batch lacks the key {min(lacking)!r}.")
        names = [name for name in ("locations", "times", "values", "targets") if name in batch]
        return _panels([batch[n] for n in names], batch.get("extra_noise"), batch.get("mask"), True)
    parts = list(batch.values()) if isinstance(batch, Mapping) else batch
    if isinstance(parts, tuple | list):
        if all(each is None or isinstance(each, Mapping | tuple | list) for each in parts):
            return [panel for each in parts if each is not None for panel in panels_of(each)]
        if parts is batch and len(batch) >= 3 and hasattr(batch[1], "ndim"):
            return _panels(list(batch))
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
    if real <= 0:
        return []
    if len(panels) == count:
        return panels[:real]
    if len(panels) == 1 and panels[0][2].shape[:-2][:1] == (count,):
        return [panels[0].cut(slice(real))]
    raise ValueError(
        "The panels do not divide among the ranks, and the repeated one cannot be found in a batch "
        "that is collated like this. Use the default collate_fn, or batch_size=None."
    )
