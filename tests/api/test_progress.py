"""A progress bar that nobody asked for appears only where someone is watching."""

import io
import sys
from types import SimpleNamespace

import pytest
import tqdm.auto  # noqa: F401  (it looks for IPython when imported, and must not find the stand-in)

from gwselect._progress import overall_progress


@pytest.mark.parametrize("wanted", [None, True, False])
@pytest.mark.parametrize("where", ["file", "terminal", "notebook"])
def test_a_redirected_stderr_gets_a_bar_only_on_request(monkeypatch, where, wanted):
    stream = io.StringIO()
    stream.isatty = lambda: where == "terminal"
    shell = SimpleNamespace(kernel=object()) if where == "notebook" else None
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr("gwselect._progress._PATIENCE", -1)
    with overall_progress(wanted, "Fitting") as progress:
        progress.show(1, 2)
    assert ("Fitting" in stream.getvalue()) == (where != "file" if wanted is None else wanted)
