"""Someone with only the wheel has the stored diagrams and the cluster descriptions."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import mcs_sweep

ROOT = Path(__file__).parents[1]
USER = """
import sys, mcs_sweep, mcs_sweep.cli
print(mcs_sweep.__file__, int(mcs_sweep.example("diagram").phase.count()), file=sys.stderr)
mcs_sweep.cli.main(["init", "SLURM"])
"""


@pytest.mark.slow
def test_a_wheel_built_from_the_source_archive_holds_them(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "out"))
    subprocess.run([sys.executable, "-m", "build", "--no-isolation"], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(source / f"dist/mcs_sweep-{mcs_sweep.__version__}-py3-none-any.whl") as wheel:
        wheel.extractall(installed)
    for file in [*ROOT.glob("cluster/*"), *ROOT.glob("data/**/*.toml"), *ROOT.glob("data/*.zarr/zarr.json")]:
        assert (installed / "mcs_sweep/shipped_files" / file.relative_to(ROOT)).read_bytes() == file.read_bytes()
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(installed)}}
    ran = subprocess.run([sys.executable, "-c", USER], capture_output=True, text=True, check=True, **options)
    points = int(mcs_sweep.load(ROOT / "data/diagram.zarr").phase.count())
    assert ran.stderr == f"{installed / 'mcs_sweep/__init__.py'} {points}\n"
    assert ran.stdout == (ROOT / "cluster/slurm.toml").read_text()


def test_an_example_is_named_as_people_type_it_or_the_names_are_listed():
    assert mcs_sweep.example("Finite_Size_Dense.zarr").identical(mcs_sweep.load(ROOT / "data/finite-size-dense.zarr"))
    with pytest.raises(mcs_sweep.InputError, match=r"Choose from .*diagram"):
        mcs_sweep.example("../tests")
