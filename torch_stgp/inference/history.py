"""The rows that a posterior has taken."""

from typing import Any, NamedTuple

import torch

from torch_stgp.inference.inputs import Data


class History(NamedTuple):
    """A linked list, so that posteriors share it and adding rows copies nothing."""

    earlier: Any  # a History, or None
    data: Data
    tracked: bool  # whether any values or extra noise so far require a gradient

    @classmethod
    def of(cls, data: Data) -> "History":
        return cls(None, data, data.values.requires_grad or data.tracks_extra)

    def extended(self, data: Data) -> "History":
        return History(self, data, self.tracked or History.of(data).tracked)

    @torch.inference_mode(False)
    @torch.enable_grad()  # it is cached, and must serve later questions with gradients
    def joined(self) -> Data:
        piece, pieces = self, list[Data]()
        while piece is not None:
            pieces.append(piece.data)
            piece = piece.earlier
        if len(pieces) == 1:
            return self.data
        pieces.reverse()
        extra = None
        if any(each.extra is not None for each in pieces):
            parts = [torch.zeros_like(p.values) if p.extra is None else p.extra for p in pieces]
            extra = torch.cat(parts, 1)
        return self.data._replace(
            times=torch.cat([each.times for each in pieces], -1),
            values=torch.cat([each.values for each in pieces], 1),
            complete=all(each.complete for each in pieces),
            extra=extra,
        )
