"""From a panel's places to a `Geometry`, and the one place that chooses which."""

from typing import Any, ClassVar, Protocol, Self

import numpy
from torch import Tensor

from torch_stgp.data.graphs import Links
from torch_stgp.data.layout import large_layout_of
from torch_stgp.data.panel import Panel
from torch_stgp.data.places import Places
from torch_stgp.kernels import Lattice
from torch_stgp.learning.geometry import Choices, Geometry
from torch_stgp.learning.plan import require_basis
from torch_stgp.model import SpatialTemporalGP
from torch_stgp.pipeline.geometries.grids import GridEncoding
from torch_stgp.pipeline.geometries.linked_stations import LinkedStationEncoding
from torch_stgp.pipeline.geometries.series import SeriesEncoding
from torch_stgp.pipeline.geometries.stations import StationEncoding
from torch_stgp.support.layout import LARGE


class PlaceEncoding(Protocol):
    """What learning has settled about places. Its fields are saved, and all have a default."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    basis: ClassVar[str]

    @classmethod
    def learnt_from(cls, panel: Panel, links: Links | None) -> Self: ...

    def check(self, gp: SpatialTemporalGP, axes: list[str]) -> None:
        """Raise `ValueError` unless it can belong to this model, with these coordinates."""

    def geometry(self, panel: Places) -> Geometry:
        """Of the panel's columns, in their order."""

    def locations(self, panel: Places, gp: SpatialTemporalGP) -> Tensor:
        """Of those columns, as the learnt `gp` itself takes them."""

    def locate(self, panel: Places, places: Places) -> numpy.ndarray:
        """Other `places`, in the coordinates of the panel's geometry."""

    def require_known(self, panel: Panel, places: Places) -> None:
        """Raise `ValueError` if nothing relates one of the `places` to the panel's readings."""

    def notes(self, panel: Panel, places: Places | None, gp: SpatialTemporalGP) -> list[str]:
        """What applying the model to the panel, and at any other `places`, assumes."""

    def describe(self, gp: SpatialTemporalGP, geographic: bool) -> list[str]:
        """The spatial kernel in plain words."""

    def in_brief(self, gp: SpatialTemporalGP, choices: Choices) -> str:
        """The same in one sentence, without figures."""


def encoding_for_panel(panel: Places, basis: str, linked: bool = False) -> type[PlaceEncoding]:
    """`linked` says whether a graph is given."""
    require_basis(basis)
    if basis == "lattice" and (linked or not panel.axes):
        lacking = "takes no `graph`" if linked else "needs coordinates"
        raise ValueError(f"A lattice {lacking}. Leave out `basis`.")
    if not panel.axes:
        return SeriesEncoding
    if linked:
        return LinkedStationEncoding
    lattice = large_layout_of(panel) is not None if basis == "auto" else basis == "lattice"
    return GridEncoding if lattice else StationEncoding


def takes_images(cells: int, basis: str) -> bool:
    """Whether a grid with so many `cells` to estimate gets a lattice."""
    require_basis(basis)
    return cells > LARGE if basis == "auto" else basis == "lattice"


def encoding_for_model(gp: SpatialTemporalGP, record: dict[str, Any]) -> type[PlaceEncoding]:
    """`record` holds the fields of its `Encoding`."""
    if isinstance(gp.spatial_kernel, Lattice):
        return GridEncoding
    if not record["axes"]:
        return SeriesEncoding
    return LinkedStationEncoding if "edges" in record else StationEncoding
