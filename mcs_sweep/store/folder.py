"""A folder of files, on a local disk or at an fsspec URL. Each file is replaced whole or not at all."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import fsspec

from mcs_sweep.atomic import once_free, partial_name, replace_files
from mcs_sweep.errors import InputError

Location = str | os.PathLike[str]


class Folder(ABC):
    """Keys are relative paths with forward slashes. Every fault of the storage is an OSError."""

    name: str  # as the user wrote it
    place: str  # the same from any working directory

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """The file's content, or None if there is no such file."""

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
        """The keys of all files below a subfolder."""


class LocalFolder(Folder):
    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name, self.place = path.absolute(), name, os.path.realpath(path)

    def read(self, key: str) -> bytes | None:
        try:
            return once_free((self.path / key).read_bytes)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, key: str, content: bytes) -> None:
        self.write_in_order({key: content})

    def write_in_order(self, files: dict[str, bytes]) -> None:
        replace_files({self.path / key: content for key, content in files.items()})

    def delete(self, key: str) -> None:
        once_free(partial((self.path / key).unlink, missing_ok=True))
        with suppress(OSError):  # a folder that still holds something stays
            for parent in Path(key).parents[:-1]:
                (self.path / parent).rmdir()

    def files(self, under: str = "") -> Iterator[str]:
        for parent, _, names in os.walk(self.path / under):
            prefix = Path(parent).relative_to(self.path)
            yield from ((prefix / name).as_posix() for name in names)


class RemoteFolder(Folder):
    OBJECT_STORES = frozenset({"s3", "gs", "gcs", "az", "abfs", "memory"})

    def __init__(self, url: str) -> None:
        self.name = self.place = re.sub(r"(?<=://)[^/@]*@", "", url)  # no password in messages
        try:
            self.fs, root = fsspec.url_to_fs(url)
        except Exception as error:
            cure = " S3 needs `pip install 'mcs-sweep[s3]'`." if url.startswith("s3") else ""
            raise InputError(f"Cannot open {self.name}: {error}.{cure}") from error
        self.root = root.rstrip("/")
        protocols = [self.fs.protocol] if isinstance(self.fs.protocol, str) else self.fs.protocol
        self._writes_whole = not self.OBJECT_STORES.isdisjoint(protocols)

    @contextmanager
    def _access(self) -> Iterator[None]:
        self.fs.invalidate_cache()  # others write here too
        try:
            yield
        except OSError:
            raise
        except Exception as error:  # each back end has exceptions of its own
            raise OSError(str(error)) from error

    def read(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError), self._access():
            return bytes(self.fs.cat_file(f"{self.root}/{key}"))
        return None

    def write(self, key: str, content: bytes) -> None:
        target = f"{self.root}/{key}"
        with self._access():
            if self._writes_whole:
                self.fs.pipe_file(target, content)
            else:
                parent = target.rpartition("/")[0]
                self.fs.makedirs(parent, exist_ok=True)
                self.fs.pipe_file(draft := f"{parent}/{partial_name()}", content)
                self.fs.mv(draft, target)

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError), self._access():
            self.fs.rm_file(f"{self.root}/{key}")

    def files(self, under: str = "") -> Iterator[str]:
        with self._access():
            paths = self.fs.find(f"{self.root}/{under}")
        # A console that makes a folder in an object store leaves an empty object of the folder's name.
        return (path.removeprefix(f"{self.root}/") for path in paths if path != self.root and not path.endswith("/"))


class MemoryFolder(Folder):
    """For a sweep without a store."""

    name = place = "memory"

    def __init__(self) -> None:
        self._files: dict[str, bytes] = {}

    def read(self, key: str) -> bytes | None:
        return self._files.get(key)

    def write(self, key: str, content: bytes) -> None:
        self._files[key] = content

    def delete(self, key: str) -> None:
        self._files.pop(key, None)

    def files(self, under: str = "") -> Iterator[str]:
        return (key for key in list(self._files) if key.startswith(under))


def is_url(name: str) -> bool:
    return "://" in name and not name.startswith(("file://", "local://"))


def local_path(name: str) -> Path:
    return Path(re.sub(r"^(file|local)://(/(?=[A-Za-z]:))?", "", name)).expanduser()  # file:///C:/ is Windows's C:/


def open_folder(location: Location) -> Folder:
    """The folder at a path or an fsspec URL. It need not exist yet."""
    name = os.fspath(location) if isinstance(location, str | os.PathLike) else ""
    if not name.strip():
        raise InputError("A store is named by a path or a URL, such as results.zarr.")
    if is_url(name):
        return RemoteFolder(name)
    if os.path.isfile(path := local_path(name)):
        raise InputError(f"{name} is a file, and a store is a folder. Unzip it if it is one, or choose another name.")
    return LocalFolder(path, name)
