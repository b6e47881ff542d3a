from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TOUR = Path(__file__).parents[1] / "docs" / "tour.ipynb"


@pytest.mark.slow
def test_the_tour_runs_with_no_warning_and_shows_each_figure_once(tmp_path):
    notebook = nbformat.read(TOUR, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        assert sum("image/png" in output.get("data", {}) for output in cell.outputs) == (".plot(" in cell.source)
        assert not any("Warning" in output.get("text", "") for output in cell.outputs)
