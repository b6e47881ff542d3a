"""Stores on web servers and FTP servers, which are read and never written."""

import http.server
import shutil
import threading
from functools import partial

import fsspec
import pytest
import xarray as xr
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer

import mcs_sweep
from mcs_sweep.store.folder import open_folder
from mcs_sweep.sweep.status import read_report
from tests.sweep.toy import files_of, spec

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Zarr's, about what xarray writes


@pytest.fixture
def original(toy, store):
    return mcs_sweep.run(spec(), store)


@pytest.fixture(params=[None, 403, 404], ids=["listings", "listings forbidden", "listings not found"])
def web(request, store):
    """The URL of the folder that holds the store."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def list_directory(self, path):
            return self.send_error(request.param) if request.param else super().list_directory(path)

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=store.parent)) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def busy_files():
    """The endings of the paths for which the FTP server answers "450 busy"."""
    return []


@pytest.fixture
def ftp(store, busy_files):
    """The URL of the store, for a user who may change it."""

    class Handler(FTPHandler):
        authorizer = DummyAuthorizer()

        def ftp_RETR(self, file):
            return self.respond("450 busy") if file.endswith(tuple(busy_files)) else super().ftp_RETR(file)

    Handler.authorizer.add_user("me", "secret", str(store.parent), perm="elradfmw")
    server = FTPServer(("127.0.0.1", 0), Handler, ioloop=IOLoop())
    finished = threading.Event()

    def serve():
        while not finished.is_set():
            server.ioloop.loop(timeout=0.01, blocking=False)
        server.close_all()

    thread = threading.Thread(target=serve)
    thread.start()
    yield f"ftp://me:secret@127.0.0.1:{server.address[1]}/{store.name}"
    finished.set()
    thread.join()


@pytest.mark.slow
def test_a_store_on_the_web_is_read_with_a_users_variable(original, store, web):
    gap = (original.amp_nmse - 1).rename("gap β")
    gap.to_dataset().to_zarr(store, mode="a")
    url = f"{web}/{store.name}"
    xr.testing.assert_equal(mcs_sweep.load(url), original.assign({"gap β": gap}))
    assert read_report(open_folder(url)).state == "finished"
    with pytest.raises(mcs_sweep.InputError, match="can only be read"):
        mcs_sweep.run(spec(), url)


@pytest.mark.slow
def test_copies_on_the_web_are_read(original, store, web):
    original.to_zarr(store.with_name("two.zarr"), zarr_format=2)
    original.to_zarr(store.with_name("three.zarr"))
    original.to_netcdf(store.with_name("a.nc"))
    shutil.make_archive(str(store.with_name("a")), "zip", store)
    for name in ("two.zarr", "three.zarr", "a.zip?download=1", "a.nc?from=a/b"):
        xr.testing.assert_equal(mcs_sweep.load(f"{web}/{name}"), original)
    with pytest.raises(mcs_sweep.InputError, match="There is no store"):
        mcs_sweep.load(f"{web}/absent.zarr")


def test_a_store_at_an_ftp_server_is_read_and_never_changed(original, store, ftp):
    before = files_of(store)
    xr.testing.assert_equal(mcs_sweep.load(ftp), original)
    for write in (
        lambda: mcs_sweep.run(spec(), ftp),
        lambda: mcs_sweep.merge([store], ftp),
        lambda: mcs_sweep.forget(ftp, alpha=0.5),
    ):
        with pytest.raises(mcs_sweep.InputError, match=r"can only be read.*results could be lost") as refusal:
            write()
        assert "secret" not in str(refusal.value)
    assert files_of(store) == before


def test_a_busy_ftp_server_does_not_make_results_look_pending(original, ftp, busy_files):
    busy_files.append("amp_status/c/0/0/0")
    with pytest.raises(mcs_sweep.InputError, match="450 busy"):
        mcs_sweep.load(ftp)


@pytest.mark.parametrize("protocol", ["sftp", "ssh", "smb"])
def test_other_file_servers_are_never_written_to(monkeypatch, store, protocol):
    monkeypatch.setattr(
        fsspec, "url_to_fs", lambda url: (fsspec.filesystem("file"), str(store))
    )  # in the server's place
    with pytest.raises(mcs_sweep.InputError, match="can only be read"):
        mcs_sweep.run(spec(), f"{protocol}://127.0.0.1/results.zarr")
    assert not store.exists()
