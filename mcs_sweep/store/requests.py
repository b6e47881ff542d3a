"""The specs that have been run into a store, and where their points lie in it."""

from dataclasses import dataclass, replace

import numpy as np

from mcs_sweep.spec.grid import Cells, Grid, is_solver_key
from mcs_sweep.spec.spec import Spec
from mcs_sweep.store.cell_map import CellMap

ListedPlaces = dict[str, tuple[list[list[int]], tuple[int, ...]]]  # each part's CellMap, as JSON holds it


@dataclass(frozen=True, eq=False)
class Request:
    """The places are stored, because working them out can need a user's classes, which a store never loads."""

    spec: Spec
    places: dict[str, CellMap]
    # From a release, which joined all the specs that were run. It may hold points that none of them asked for.
    is_covering: bool = False

    @classmethod
    def of_whole(cls, spec: Spec) -> "Request":
        return cls(spec, {part: CellMap.identity(spec, part) for part in spec.parts})

    @classmethod
    def from_listed(cls, spec: Spec, places: ListedPlaces) -> "Request":
        return cls(spec, {part: CellMap(tuple(map(np.array, places[part][0])), places[part][1]) for part in spec.parts})

    def listed_places(self) -> ListedPlaces:
        return {part: ([each.tolist() for each in to.maps], to.target_shape) for part, to in self.places.items()}

    def cells(self, part: str) -> Cells:
        """The store's cell for each of the spec's own."""
        grid = self.spec.grid
        return self.places[part](np.arange(grid.count(grid.dims(part))))

    def moved(self, maps: dict[str, CellMap]) -> "Request":
        """In the store that these maps lead to."""
        return replace(self, places={part: places.then(maps[part]) for part, places in self.places.items()})

    def without_lost(self) -> "Request | None":
        """Without the values of its axes that the store no longer has. None if no point is left."""
        if not (parts := [part for part in self.places if (self.cells(part) >= 0).any()]):
            return None
        grid, dims = self.spec.grid, self.spec.grid.dims(parts[-1])
        kept = np.unravel_index(np.flatnonzero(self.cells(parts[-1]) >= 0), grid.shape(dims) or 1)
        axes = {name: [grid.axes[name][i] for i in np.unique(at)] for name, at in zip(dims, kept, strict=False)}
        if parts == self.spec.parts:
            spec = Spec(Grid(grid.fixed, grid.axes | axes), self.spec.tables)
        else:
            fixed = {key: value for key, value in grid.fixed.items() if not is_solver_key(key)}
            spec = Spec(Grid(fixed, axes), {part: self.spec.tables[part] for part in parts})
        places = {part: CellMap.between(spec, self.spec, part).then(self.places[part]) for part in parts}
        return replace(self, spec=spec, places=places)
