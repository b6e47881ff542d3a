"""A store in moto's S3 server."""

import json

import fsspec
import pytest
import xarray as xr

from tests.cluster.services import start_s3
from tests.cluster.sweeps import assert_undisturbed, read_plainly, small_spec, without_theory, write_spec

STORE = "s3://sweeps/store.zarr"


@pytest.mark.slow
def test_a_store_in_s3_has_one_writer_survives_a_kill_and_grows(sandbox, gate):
    options = start_s3(sandbox)
    # As the console's "Create folder" does.
    fsspec.filesystem("s3", **options).call_s3("put_object", Bucket="sweeps", Key="store.zarr/")
    write_spec(sandbox, without_theory(small_spec()))
    run = sandbox.cli("run", "spec.toml", STORE, "--workers", 1)

    def solved():
        try:
            return int(xr.open_zarr(STORE, storage_options=options, consolidated=True, chunks=None).amp_success.count())
        except FileNotFoundError:  # the run has not made the store yet
            return 0

    before = run.wait_for(solved, "results")
    assert "Another sweep is writing" in sandbox.cli("run", "spec.toml", STORE).finish(2)
    run.kill()
    run.wait()
    killed = json.loads(sandbox.cli("status", STORE, "--json").finish())
    assert killed["state"] == "dead"
    assert before <= killed["parts"]["amp"]["done"] < killed["total"]

    gate.unlink()
    wider = without_theory(small_spec(alpha=[0.7, 0.9, 1.1]))
    write_spec(sandbox, wider)
    assert f"{240 - killed['parts']['amp']['done']} solver" in sandbox.cli("run", "spec.toml", STORE).finish()
    assert_undisturbed(read_plainly(STORE, storage_options=options), wider)
