"""What people make of a store: a zip file of it, or a copy that xarray has saved as Zarr or netCDF."""

import io
import json
import os
import textwrap
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import psutil
import xarray as xr
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from mcs_sweep.errors import InputError
from mcs_sweep.store.folder import Folder, Location, MemoryFolder, RemoteFolder, is_url, local_path, name_of

# The metadata files of Zarr 3, and those of Zarr 2.
_GROUP_FILES = ("zarr.json", ".zgroup")
_ARRAY_FILES = ("zarr.json", ".zarray")
_FILE_ENDINGS = (".zip", ".nc", ".nc4", ".cdf", ".netcdf")
# These only rearrange, check or compress bytes. Others, such as "pickle", would run code from the store.
_HARMLESS_CODECS = {
    *("bytes", "transpose", "sharding_indexed", "vlen-utf8", "shuffle", "delta"),
    *("crc32c", "crc32", "adler32", "fletcher32"),
    *("zstd", "gzip", "blosc", "zlib", "lz4", "bz2", "lzma"),
}
# Otherwise xarray would turn a variable whose unit is seconds into time spans.
_AS_NUMBERS: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}


class CopyFile(NamedTuple):
    """A copy in one file. Its name's ending says whether it is zip or netCDF."""

    name: str
    content: bytes

    @property
    def is_zip(self) -> bool:
        return self.name.lower().endswith(".zip")


def read_file(location: Location) -> CopyFile | None:
    """Read the zip or netCDF file at a path or a URL. Return None if there is no such file: it may be a folder."""
    given = name_of(location)
    # The name is for messages, so it leaves out a URL's password and its query, such as "?download=1".
    without_query = given.partition("?")[0] if is_url(given) else given
    name = os.path.basename(without_query)
    if not name.lower().endswith(_FILE_ENDINGS):
        return None

    with _explaining_faults(f"Cannot read {name}", "Check your access."):
        if is_url(given):
            server = RemoteFolder(given)
            content = server.download(server.root)
        else:
            path = local_path(given)
            content = path.read_bytes() if path.is_file() else None
    return None if content is None else CopyFile(name, content)


def unzip(file: CopyFile) -> Folder:
    """Unpack the one store in a zip file into memory, whether its folder or only its files were zipped."""
    folder = MemoryFolder(file.name)
    with _explaining_faults(f"Cannot unzip {file.name}", "Copy the file again, or unzip it yourself."):
        archive = zipfile.ZipFile(io.BytesIO(file.content))
        # A file that was written again stands twice, and the later one counts.
        members = {PurePosixPath(each.filename.replace("\\", "/")): each for each in archive.infolist()}
        root = _only_store(members, file.name)
        inside = {path: each for path, each in members.items() if root in path.parents and not each.is_dir()}
        _require_memory(sum(each.file_size for each in inside.values()), file.name)
        for path, member in inside.items():
            folder.write(str(path.relative_to(root)), archive.read(member))
    return folder


def _only_store(paths: Collection[PurePosixPath], zip_name: str) -> PurePosixPath:
    """Return the outermost folder that has Zarr's metadata. Refuse a zip file with several, or with none."""
    nodes = {path.parent for path in paths if path.name in _GROUP_FILES}
    outermost = [node for node in nodes if nodes.isdisjoint(node.parents)]
    if len(outermost) != 1:
        raise InputError(f"{zip_name} holds {len(outermost)} Zarr stores, and must hold one. Unzip it, and name one.")
    return outermost[0]


def load_netcdf(file: CopyFile) -> xr.Dataset:
    """Load a netCDF file, classic or version 4."""
    with (
        _explaining_faults(f"Cannot read {file.name} as netCDF", "Copy or export it again."),
        xr.open_dataset(io.BytesIO(file.content), **_AS_NUMBERS) as dataset,
    ):
        return _in_memory(dataset, file.name)


def is_zarr_group(folder: Folder) -> bool:
    """Whether a folder holds a group of Zarr 2 or 3, whoever wrote it."""
    return any(folder.read(key) for key in _GROUP_FILES)


def load_zarr(folder: Folder, only: Collection[str] | None = None) -> xr.Dataset:
    """Load a group of Zarr 2 or 3, or `only` some of its arrays."""
    keys = [key for key in folder.files() if only is None or key.partition("/")[0] in only]
    files: Any = _CheckedFiles(folder, keys)
    store = MemoryStore(files, read_only=True)
    zarr_format = 3 if folder.read("zarr.json") else 2
    with (
        _explaining_faults(f"Cannot read {folder.name}, which another program has saved", "Save it again."),
        warnings.catch_warnings(action="ignore"),  # Zarr's, about files that are not its own
        xr.open_zarr(store, consolidated=False, zarr_format=zarr_format, chunks=None, **_AS_NUMBERS) as dataset,
    ):
        return _in_memory(dataset, folder.name)


class _CheckedFiles(Mapping[str, Buffer]):
    """A folder as Zarr gets to see it. Files are read on demand, and metadata is checked before Zarr has it."""

    def __init__(self, folder: Folder, listed_keys: list[str]) -> None:
        self._folder = folder
        self._listed_keys = listed_keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed_keys)

    def __len__(self) -> int:
        return len(self._listed_keys)

    def __getitem__(self, key: str) -> Buffer:
        content = self._folder.read(key)
        if content is None:
            raise KeyError(key)
        if PurePosixPath(key).name in _ARRAY_FILES:
            content = self._checked_metadata(content)
        return Buffer.from_bytes(content)

    def _checked_metadata(self, content: bytes) -> bytes:
        """Refuse metadata that names an unusual codec. Take out its copies of other metadata, which are unchecked."""
        metadata = json.loads(content)
        metadata.pop("consolidated_metadata", None)
        unusual = set(_codec_names(metadata)) - _HARMLESS_CODECS
        if unusual:
            raise InputError(
                f"Cannot read {self._folder.name}: it names the codec {min(unusual)!r}, "
                "and a store never chooses the code that runs."
            )
        return json.dumps(metadata).encode()


def _codec_names(metadata: dict[str, Any]) -> Iterator[str]:
    """Yield the codecs that an array's metadata names, and those within them. Zarr 2 calls a name "id"."""
    for entry in ("codecs", "index_codecs", "filters", "compressor"):
        listed = metadata.get(entry) or []
        codecs = listed if isinstance(listed, list) else [listed]
        for codec in codecs:
            for label in codec.keys() & {"id", "name"}:
                yield str(codec[label]).removeprefix("numcodecs.")
            yield from _codec_names(codec.get("configuration") or {})


def _in_memory(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Read all values of a Dataset that has been opened, unless they are too many."""
    _require_memory(dataset.nbytes, name)
    return dataset.load().drop_encoding()


def _require_memory(needed_bytes: int, name: str) -> None:
    """Refuse a copy that unpacks to more than the machine's memory."""
    total_bytes = psutil.virtual_memory().total
    if needed_bytes > total_bytes:
        raise InputError(
            f"{name} unpacks to {needed_bytes / 1e9:,.0f} GB, and this machine has {total_bytes / 1e9:,.0f} GB."
        )


@contextmanager
def _explaining_faults(failure: str, hint: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into a short message."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = textwrap.shorten(str(error), 120, placeholder=" [...]").rstrip(".")
        raise InputError(f"{failure}: {cause}. {hint}") from error
