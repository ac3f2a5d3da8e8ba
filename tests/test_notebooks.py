from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_is_committed_with_its_plots_and_still_runs(path):
    def plots(notebook):
        return sum(
            "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
        )

    notebook = nbformat.read(path, as_version=4)
    committed = plots(notebook)
    executed = NotebookClient(notebook, timeout=900, resources={"metadata": {"path": path.parent}}).execute()
    assert plots(executed) == committed > 0
