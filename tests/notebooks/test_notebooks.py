import ast
import contextlib

import matplotlib.pyplot as plt
import nbformat
import pytest
from IPython.core.formatters import DisplayFormatter
from nbclient import NotebookClient
from support.manual.pages import NOTEBOOKS, blocks
from support.manual.small import small_runs
from support.runs import population

import thetasweep as ts

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@each_notebook
def test_a_notebook_is_stored_without_outputs(path):
    assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells)


@each_notebook
@pytest.mark.filterwarnings("error::thetasweep.StudyWarning")
def test_a_notebook_runs_small_and_shows_a_table_and_a_figure(path, tmp_path):
    names, shown = {}, []
    plt.close("all")
    with contextlib.chdir(tmp_path), small_runs():
        for cell in blocks(path):
            *statements, last = ast.parse(cell.text).body
            if not isinstance(last, ast.Expr):
                statements, last = [*statements, last], ast.parse("None").body[0]
            exec(compile(ast.Module(statements, []), path.name, "exec"), names)
            value = eval(compile(ast.Expression(last.value), path.name, "eval"), names)
            shown += DisplayFormatter().format(value)[0]
    assert "text/html" in shown and plt.get_fignums()
    plt.close("all")


@each_notebook
@pytest.mark.long
def test_a_notebook_runs_in_jupyter_without_a_warning(path, tmp_path):
    notebook = nbformat.read(path, 4)
    # Jupyter's kernels listen on loopback.
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning" in output.get("text", "") for output in outputs)


def test_a_notebook_shows_the_users_frames_of_an_error_but_not_ours():
    def shown(call):
        with pytest.raises((ts.StudyError, ts.RunError)) as caught:
            call()
        return caught.value._render_traceback_()

    def mine(counts):
        return counts.no_such_thing

    [line] = shown(lambda: population(run__realisation=3))
    assert line.startswith("StudyError: ") and "'realisations'" in line
    [line] = shown(lambda: ts.run(population(parameters__limit=1)))
    assert line.startswith("RunError: ") and "is negative" in line
    assert "counts.no_such_thing" in "".join(
        shown(lambda: ts.run(population(), reduce={"mine": mine}))
    )
