"""A folder of files: on a local disk, in memory, or at an fsspec URL.

A store's safety rests on two promises of its folder. A file is replaced whole or not at all. And a file is called
missing only if it certainly is, since a writer computes again what is missing. Storage that cannot promise both is
only read.
"""

import ftplib
import json
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from urllib.parse import unquote
from urllib.request import url2pathname

import fsspec

from mcs_sweep.errors import InputError
from mcs_sweep.files.atomic import once_free, replace_files

Location = str | os.PathLike[str]

_LOCAL_PROTOCOLS = ("file://", "local://")
_WEB_PROTOCOLS = ("http://", "https://")
_OBJECT_STORE_PROTOCOLS = ("s3://", "s3a://", "gs://", "gcs://", "az://", "abfs://", "abfss://", "memory://")


class Folder(ABC):
    """Files by their *keys*, which are relative paths with forward slashes. Any fault of the storage is an OSError."""

    name: str  # as the user wrote it
    place: str  # the same from any working directory
    is_writable = True

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """Return the file's content, or None if there certainly is no such file."""

    @abstractmethod
    def write(self, key: str, content: bytes) -> None:
        """Replace the file in one step. Once this returns, it survives a power cut."""

    def write_in_order(self, files: dict[str, bytes]) -> None:
        """Replace several files. The last is never seen, nor outlasts a power cut, without the others."""
        for key, content in files.items():
            self.write(key, content)

    @abstractmethod
    def delete(self, key: str) -> None:
        """Remove the file if it is there."""

    @abstractmethod
    def files(self, under: str = "") -> Iterator[str]:
        """Yield the keys of all files below a subfolder."""

    def require_writable(self) -> None:
        """Refuse a kind of storage on which results would not be safe."""
        if not self.is_writable:
            raise InputError(
                f"{self.name} can only be read. On this kind of storage a file may be left half written, or a failed "
                "read may look like a missing file, so results could be lost. Write to a disk or to an object store "
                "such as s3://, and copy the store here afterwards."
            )


class LocalFolder(Folder):
    """A folder on a disk, or on a file server that is mounted as one."""

    def __init__(self, path: Path, name: str) -> None:
        self.path = path.absolute()
        self.name = name
        self.place = os.path.realpath(path)

    def read(self, key: str) -> bytes | None:
        try:
            return once_free((self.path / key).read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            self._refuse_broken_link(key)
            return None

    def _refuse_broken_link(self, key: str) -> None:
        """Raise if the way to a file has a link that leads nowhere. Its target may be on a disk that is away."""
        for step in (Path(key), *Path(key).parents):
            path = self.path / step
            if path.is_symlink() and not path.exists():
                raise FileNotFoundError(f"the link {path} leads nowhere")

    def write(self, key: str, content: bytes) -> None:
        self.write_in_order({key: content})

    def write_in_order(self, files: dict[str, bytes]) -> None:
        replace_files({self.path / key: content for key, content in files.items()})

    def delete(self, key: str) -> None:
        path = self.path / key
        once_free(partial(path.unlink, missing_ok=True))
        with suppress(OSError):  # a subfolder that still holds something stays
            for parent in Path(key).parents[:-1]:
                (self.path / parent).rmdir()

    def files(self, under: str = "") -> Iterator[str]:
        for parent, _, names in os.walk(self.path / under, onerror=_raise_if_disk_failed):
            subfolder = Path(parent).relative_to(self.path)
            for name in names:
                yield (subfolder / name).as_posix()


def _raise_if_disk_failed(error: OSError) -> None:
    """Let a listing skip a subfolder that is gone or is closed to us, but not one that the disk failed to read."""
    if not isinstance(error, FileNotFoundError | NotADirectoryError | PermissionError):
        raise error


class MemoryFolder(Folder):
    """A folder in memory, for a sweep without a store and for the content of a zip file."""

    def __init__(self, name: str = "memory") -> None:
        self.name = name
        self.place = "memory"
        self._files: dict[str, bytes] = {}

    def read(self, key: str) -> bytes | None:
        return self._files.get(key)

    def write(self, key: str, content: bytes) -> None:
        self._files[key] = content

    def delete(self, key: str) -> None:
        self._files.pop(key, None)

    def files(self, under: str = "") -> Iterator[str]:
        return (key for key in list(self._files) if key.startswith(under))


class RemoteFolder(Folder):
    """A folder at an fsspec URL. Only an object store is written to, where an upload appears whole."""

    def __init__(self, url: str) -> None:
        self.name = re.sub(r"(?<=://)[^/@]*@", "", url)  # no password in messages
        self.place = self.name
        self.is_writable = url.startswith(_OBJECT_STORE_PROTOCOLS)
        try:
            self._filesystem, root = fsspec.url_to_fs(url)
        except Exception as error:
            hint = " S3 needs `pip install 'mcs-sweep[s3]'`." if url.startswith("s3") else ""
            raise InputError(f"Cannot open {self.name}: {error}.{hint}") from error
        self.root = root.rstrip("/")

    @contextmanager
    def _access(self) -> Iterator[None]:
        """Surround a call of fsspec: forget its cached listings, and turn each back end's exceptions into OSError."""
        self._filesystem.invalidate_cache()
        try:
            yield
        except OSError:
            raise
        except Exception as error:
            raise OSError(str(error)) from error

    def read(self, key: str) -> bytes | None:
        return self.download(f"{self.root}/{key}")

    def download(self, path: str) -> bytes | None:
        """Return the content of the file at a whole path, or None if there is none."""
        try:
            with self._access():
                return bytes(self._filesystem.cat_file(path))
        except FileNotFoundError as error:
            # fsspec raises this for every reply of an FTP server, even "450 busy". Only 550 means "no such file".
            reply = error.__cause__
            if isinstance(reply, ftplib.Error) and not str(reply).startswith("550"):
                raise OSError(str(reply)) from error
            return None

    def write(self, key: str, content: bytes) -> None:
        self.require_writable()
        with self._access():
            self._filesystem.pipe_file(f"{self.root}/{key}", content)

    def delete(self, key: str) -> None:
        self.require_writable()
        with suppress(FileNotFoundError), self._access():
            self._filesystem.rm_file(f"{self.root}/{key}")

    def files(self, under: str = "") -> Iterator[str]:
        with self._access():
            paths = self._filesystem.find(f"{self.root}/{under}")
        for path in paths:
            # A console that makes a folder in an object store leaves an empty object of the folder's name.
            marks_a_folder = path == self.root or path.endswith("/")
            if not marks_a_folder:
                yield path.removeprefix(f"{self.root}/")


class WebFolder(RemoteFolder):
    """A folder on a web server, which need not list its files."""

    def files(self, under: str = "") -> Iterator[str]:
        """Yield the files that the server lists, and the metadata files of all arrays that Zarr lists."""
        keys = set(self._listed_by_zarr())
        with suppress(OSError):
            keys.update(map(unquote, super().files(under)))
        return (key for key in keys if key.startswith(under))

    def _listed_by_zarr(self) -> Iterator[str]:
        """Yield the metadata files that the consolidated metadata of Zarr 2 or Zarr 3 stands for."""
        with suppress(ValueError, LookupError, TypeError):  # there is none, or it is damaged
            root = json.loads(self.read("zarr.json") or b"")
            for name in root["consolidated_metadata"]["metadata"]:
                yield f"{name}/zarr.json"
            return
        with suppress(ValueError, LookupError, TypeError):
            yield from json.loads(self.read(".zmetadata") or b"")["metadata"]


def is_url(name: str) -> bool:
    """Whether a name is that of a place off this machine's disks."""
    return "://" in name and not name.startswith(_LOCAL_PROTOCOLS)


def local_path(name: str) -> Path:
    """Return the path that a name or a file:// URL stands for."""
    if name.startswith(_LOCAL_PROTOCOLS):
        name = url2pathname(name.partition("://")[2])
    return Path(name).expanduser()


def name_of(location: Location) -> str:
    """Return a location as text. Refuse what is no path or URL."""
    name = os.fspath(location) if isinstance(location, str | os.PathLike) else ""
    if not name.strip():
        raise InputError("A store is named by a path or a URL, such as results.zarr.")
    return name


def open_folder(location: Location) -> Folder:
    """Return the folder at a path or an fsspec URL. It need not exist yet."""
    name = name_of(location)
    if name.startswith(_WEB_PROTOCOLS):
        return WebFolder(name)
    if is_url(name):
        return RemoteFolder(name)
    path = local_path(name)
    if os.path.isfile(path):
        raise InputError(
            f"{name} is a file, and a store is a folder. Choose another name. "
            "A copy in one file can only be read, and its name must end in .zip or .nc."
        )
    return LocalFolder(path, name)
