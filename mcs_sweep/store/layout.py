"""Where each value lies in a store's files, which follow Zarr format 3.

Growing a store moves values between chunks. The new chunks are written beside the old ones, under keys of another
spelling, and one replacement of the root's metadata switches every reader over. Each such step starts a *generation*.
"""

import json
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import zarr
from numcodecs import get_codec
from zarr.codecs import Crc32cCodec, ZstdCodec

from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.variables import Variable
from mcs_sweep.spec.grid import Cells, Grid
from mcs_sweep.store.coordinates import coordinate

# The subgroup that records the configuration of each cell.
RECORD = "configurations"

# Zarr's ways to name a chunk, as in c/0/1, c.0.1 and 0.1. The generations take them in turn.
_KEY_SPELLINGS = (("default", "/"), ("default", "."), ("v2", "."))
_WANTED_CHUNKS = 6
_MOST_CELLS = 32768
_MOST_CONFIGURATIONS = 4096


class Damaged(Exception):
    """A chunk fails its checksum, or is missing though its status says that it was written."""


@dataclass(frozen=True)
class Array:
    """A variable or a coordinate in one generation. Each chunk holds a *block*: a run of consecutive cells."""

    variable: Variable
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    generation: int

    @property
    def name(self) -> str:
        """Its name, which is also that of its folder."""
        return self.variable.name

    @property
    def size(self) -> int:
        """The number of its cells."""
        return math.prod(self.shape)

    @property
    def raw_bytes(self) -> int:
        """Its size before compression."""
        return self.size * self._dtype.itemsize

    @cached_property
    def bounds(self) -> Cells:
        """The first cell of each block, and then the end of the last."""
        starts = np.zeros(1, np.int64)
        for length, chunk in zip(self.shape, self.chunks, strict=True):
            starts = np.add.outer(starts * length, np.arange(0, length, chunk)).ravel()
        return np.append(starts, self.size)

    @property
    def blocks(self) -> range:
        """The numbers of its blocks."""
        return range(len(self.bounds) - 1)

    def span(self, block: int) -> slice:
        """Return a block's place in the flattened array."""
        return slice(self.bounds[block], self.bounds[block + 1])

    def cells(self, block: int) -> Cells:
        """Return the cells of a block."""
        return np.arange(self.bounds[block], self.bounds[block + 1])

    def count(self, block: int) -> int:
        """Return the number of cells in a block."""
        return int(self.bounds[block + 1] - self.bounds[block])

    def key(self, block: int) -> str:
        """Return the name of a block's file."""
        chunk_counts = [math.ceil(length / chunk) for length, chunk in zip(self.shape, self.chunks, strict=True)]
        return f"{self.name}/{self._zarr.encode_chunk_key(np.unravel_index(block, chunk_counts))}"

    def metadata(self) -> dict[str, Any]:
        """Return the content of its `zarr.json`."""
        plain = json.loads(json.dumps(self._zarr.to_dict()))  # turns tuples into lists, as they are read back
        return plain | {"attributes": self.variable.attrs, "dimension_names": list(self.dims)}

    def matches(self, metadata: dict[str, Any]) -> bool:
        """Whether that metadata puts the same values in the same places."""
        ours = self.metadata()
        same = all(metadata.get(key) == ours[key] for key in ("shape", "data_type", "chunk_grid", "chunk_key_encoding"))
        return same and _codec_names(metadata) == _codec_names(ours)

    def encode(self, values: Any) -> bytes:
        """Turn the values of a block into the content of its file."""
        content = np.full(math.prod(self.chunks), self.variable.fill, self._dtype)
        content[: len(values)] = values
        for codec in self._codecs:
            content = codec.encode(content)
        return bytes(content)

    def decode(self, block: int, content: Any) -> np.ndarray:
        """Turn the content of a block's file into its values. Raises Damaged if that fails."""
        try:
            for codec in reversed(self._codecs):
                content = codec.decode(content)
            chunk = np.array(content) if self._dtype.hasobject else np.frombuffer(content, self._dtype)
            chunk = chunk.reshape(math.prod(self.chunks))
        except (RuntimeError, ValueError):
            raise Damaged(self.key(block)) from None
        return chunk[: self.count(block)].astype(self._dtype.newbyteorder("="))

    @property
    def _dtype(self) -> np.dtype:
        is_text = self.variable.dtype == "str"
        return np.dtype(object if is_text else self.variable.dtype).newbyteorder("<")

    @cached_property
    def _zarr(self) -> Any:
        return _zarr_metadata(self.shape, self.chunks, self.variable.dtype, self.variable.fill, self.generation)

    @cached_property
    def _codecs(self) -> list[Any]:
        """Zarr's codecs, to be called directly. A trip through its event loop for each chunk doubles the overhead."""
        named = [codec for codec in self.metadata()["codecs"] if codec["name"] != "bytes"]
        return [get_codec({"id": codec["name"], **codec.get("configuration", {})}) for codec in named]


@lru_cache(maxsize=256)
def _zarr_metadata(shape: tuple[int, ...], chunks: tuple[int, ...], dtype: str, fill: Any, generation: int) -> Any:
    """Let Zarr describe an array of this generation."""
    rounds, spelling = divmod(generation, len(_KEY_SPELLINGS))
    name, separator = _KEY_SPELLINGS[spelling]
    # When the spellings come round again, one more checksum makes a stale reader fail rather than misread.
    codecs: Any = [*[Crc32cCodec()] * rounds, ZstdCodec(level=3), Crc32cCodec()]
    keys = {"name": name, "separator": separator}
    options: dict[str, Any] = {"compressors": codecs, "chunk_key_encoding": keys, "zarr_format": 3}
    return zarr.create_array({}, shape=shape, chunks=chunks, dtype=dtype, fill_value=fill, **options).metadata


def _codec_names(metadata: dict[str, Any]) -> list[str]:
    return [codec["name"] for codec in metadata["codecs"]]


def generation_of(metadata: dict[str, Any]) -> int:
    """Read the generation from an array's metadata."""
    encoding = metadata["chunk_key_encoding"]
    spelling = _KEY_SPELLINGS.index((encoding["name"], encoding["configuration"]["separator"]))
    rounds = max(_codec_names(metadata).count("crc32c") - 1, 0)
    return rounds * len(_KEY_SPELLINGS) + spelling


def next_generation(generation: int) -> int:
    """Return the next generation whose chunks all have other names.

    The first two spellings both call the chunk of an array without dimensions "c", so the second is skipped.
    """
    has_first_spelling = generation % len(_KEY_SPELLINGS) == 0
    return generation + (2 if has_first_spelling else 1)


def part_arrays(grid: Grid, part: str, variables: tuple[Variable, ...], generation: int) -> list[Array]:
    """Lay out the variables of a part. Block b of each covers the same configurations."""
    dims = grid.dims(part)
    cells = min(max(grid.count(dims) // _WANTED_CHUNKS, PARTS[part].fewest_cells), _MOST_CELLS)
    if any(variable.is_line for variable in variables):  # a line has no α, so all α must share its block
        cells = max(cells, grid.length("alpha"))
    chunks = _chunk_shape(grid.shape(dims), cells)

    arrays = []
    for variable in variables:
        own_dims = grid.configuration_dims(part) if variable.is_line else dims
        arrays.append(Array(variable, own_dims, grid.shape(own_dims), chunks[: len(own_dims)], generation))
    return arrays


def coordinate_arrays(grid: Grid, generation: int) -> list[Array]:
    """Lay out the coordinates, each in one chunk."""
    return [
        Array(coordinate(name, values), (name,), (len(values),), (len(values),), generation)
        for name, values in grid.axes.items()
    ]


def record_array(grid: Grid, part: str, generation: int) -> Array:
    """Lay out the record of a part's configurations, which has all its dimensions but α and the seed."""
    variable = Variable(f"{RECORD}/{part}", f"configuration of the {PARTS[part].noun}s, as JSON", "str")
    dims = grid.configuration_dims(part)
    shape = grid.shape(dims)
    return Array(variable, dims, shape, _chunk_shape(shape, _MOST_CONFIGURATIONS), generation)


def _chunk_shape(shape: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """Return a chunk of at most that many cells, all consecutive.

    It has the last dimensions whole, an even piece of the one before, and a single step along the first ones.
    """
    backwards = []
    for length in reversed(shape):
        pieces = math.ceil(length / cells)
        backwards.append(math.ceil(length / pieces))
        cells = max(cells // length, 1)
    return tuple(reversed(backwards))
