"""Where each value lies, as Zarr format 3 with consolidated metadata.

Growing a store moves values between chunks. The new chunks are written beside the old ones, under keys of another
spelling, and one replacement of the root's metadata switches every reader over. Each such step starts a generation.
"""

import json
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
import zarr
from numcodecs import get_codec
from zarr.codecs import Crc32cCodec, ZstdCodec

from mcs_sweep.parts.catalog import PARTS
from mcs_sweep.parts.variables import Variable
from mcs_sweep.spec.grid import Cells, Grid
from mcs_sweep.store.coordinates import coordinate

_KEY_SPELLINGS = (("default", "/"), ("default", "."), ("v2", "."))
_MOST_CELLS, _WANTED_CHUNKS = 32768, 6


class Damaged(Exception):
    """A chunk fails its checksum, or is missing though its status says that it was written."""


@dataclass(frozen=True)
class Array:
    """A variable or a coordinate in one generation. Each chunk is a run of consecutive cells."""

    variable: Variable
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    generation: int

    @property
    def name(self) -> str:
        return self.variable.name

    @cached_property
    def _chunk_counts(self) -> tuple[int, ...]:
        return tuple(-(-length // chunk) for length, chunk in zip(self.shape, self.chunks, strict=True))

    @cached_property
    def bounds(self) -> Cells:
        """Block b holds the cells from bounds[b] up to bounds[b + 1]."""
        starts = np.zeros(1, np.int64)
        for length, chunk in zip(self.shape, self.chunks, strict=True):
            starts = np.add.outer(starts * length, np.arange(0, length, chunk)).ravel()
        return np.append(starts, math.prod(self.shape))

    @property
    def blocks(self) -> range:
        return range(len(self.bounds) - 1)

    def cells(self, block: int) -> Cells:
        return np.arange(self.bounds[block], self.bounds[block + 1])

    def count(self, block: int) -> int:
        return int(self.bounds[block + 1] - self.bounds[block])

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(object if self._is_text else self.variable.dtype).newbyteorder("<")

    @property
    def _is_text(self) -> bool:
        return self.variable.dtype == "str"

    @property
    def raw_bytes(self) -> int:
        return math.prod(self.shape) * self._dtype.itemsize

    @cached_property
    def _zarr(self) -> Any:
        return _zarr_metadata(self.shape, self.chunks, self.variable.dtype, self.variable.fill, self.generation)

    def metadata(self) -> dict[str, Any]:
        plain = json.loads(json.dumps(self._zarr.to_dict()))
        return plain | {"attributes": self.variable.attrs, "dimension_names": list(self.dims)}

    def matches(self, metadata: dict[str, Any]) -> bool:
        """Whether that metadata puts the same values in the same places."""
        ours = self.metadata()
        same = all(metadata.get(key) == ours[key] for key in ("shape", "data_type", "chunk_grid", "chunk_key_encoding"))
        return same and _codec_names(metadata) == _codec_names(ours)

    def key(self, block: int) -> str:
        return f"{self.name}/{self._zarr.encode_chunk_key(np.unravel_index(block, self._chunk_counts))}"

    @cached_property
    def _codecs(self) -> list[Any]:
        """Zarr's codecs, called directly: a trip through its event loop for each chunk doubles a sweep's overhead."""
        named = [codec for codec in self.metadata()["codecs"] if codec["name"] != "bytes"]
        return [get_codec({"id": codec["name"], **codec.get("configuration", {})}) for codec in named]

    def encode(self, values: Any) -> bytes:
        content = np.full(math.prod(self.chunks), self.variable.fill, self._dtype)
        content[: len(values)] = values
        return bytes(reduce(lambda data, codec: codec.encode(data), self._codecs, content))

    def decode(self, block: int, content: bytes) -> np.ndarray:
        try:
            raw = reduce(lambda data, codec: codec.decode(data), reversed(self._codecs), content)
            chunk = (np.array(raw) if self._is_text else np.frombuffer(raw, self._dtype)).reshape(self.chunks)
        except (RuntimeError, ValueError):
            raise Damaged(self.key(block)) from None
        return chunk.ravel()[: self.count(block)].astype(self._dtype.newbyteorder("="))


@lru_cache(maxsize=256)
def _zarr_metadata(shape: tuple[int, ...], chunks: tuple[int, ...], dtype: str, fill: Any, generation: int) -> Any:
    rounds, spelling = divmod(generation, len(_KEY_SPELLINGS))
    # When the spellings come round again, one more checksum makes a stale reader fail rather than misread.
    codecs: Any = [*[Crc32cCodec()] * rounds, ZstdCodec(level=3), Crc32cCodec()]
    keys = dict(zip(("name", "separator"), _KEY_SPELLINGS[spelling], strict=True))
    options = {"compressors": codecs, "chunk_key_encoding": keys, "zarr_format": 3}
    return zarr.create_array({}, shape=shape, chunks=chunks, dtype=dtype, fill_value=fill, **options).metadata


def _codec_names(metadata: dict[str, Any]) -> list[str]:
    return [codec["name"] for codec in metadata["codecs"]]


def generation_of(metadata: dict[str, Any]) -> int:
    """The generation that an array's metadata describes."""
    encoding = metadata["chunk_key_encoding"]
    spelling = _KEY_SPELLINGS.index((encoding["name"], encoding["configuration"]["separator"]))
    return max(_codec_names(metadata).count("crc32c") - 1, 0) * len(_KEY_SPELLINGS) + spelling


def part_arrays(grid: Grid, part: str, variables: tuple[Variable, ...], generation: int) -> list[Array]:
    """Block b of each covers the same models. A part with lines has all α of a model in one block."""
    dims = grid.dims(part)
    cells = min(max(grid.count(dims) // _WANTED_CHUNKS, PARTS[part].fewest_cells), _MOST_CELLS)
    has_lines = any(variable.is_line for variable in variables)
    chunks = _chunk_shape(grid.shape(dims), max(cells, grid.length("alpha")) if has_lines else cells)
    own_dims = (grid.model_dims if variable.is_line else dims for variable in variables)
    pairs = zip(variables, own_dims, strict=True)
    return [Array(variable, own, grid.shape(own), chunks[: len(own)], generation) for variable, own in pairs]


def coordinate_arrays(grid: Grid, generation: int) -> list[Array]:
    return [
        Array(coordinate(name, values), (name,), (len(values),), (len(values),), generation)
        for name, values in grid.axes.items()
    ]


def _chunk_shape(shape: tuple[int, ...], cells: int) -> tuple[int, ...]:
    """The last dimensions whole, one cut into even pieces, and the first ones a step at a time."""
    backwards = []
    for length in reversed(shape):
        pieces = -(-length // cells)
        backwards.append(-(-length // pieces))
        cells = max(cells // length, 1)
    return tuple(reversed(backwards))
