"""Importing the package, and using it, leaves the process as it was for other code."""

import csv
import subprocess
import sys

import numba
import pytest

from gwselect import gwr, read  # noqa: F401  (the import sets up our use of numba)


def test_an_objmode_block_of_somebody_else_s_compiles():
    @numba.njit
    def digits(number):
        with numba.objmode(count="int64"):
            count = len(str(number))
        return count

    assert digits(12345) == 5


def test_a_lifted_loop_of_somebody_else_s_compiles():
    @numba.jit(forceobj=True, looplift=True)
    def triangle(n):
        object()
        total = 0
        for i in range(n):
            total += i
        return total

    assert triangle(5) == 10 and triangle.overloads[triangle.signatures[0]].lifted


@pytest.mark.parametrize("last_row", ["3,short", '3,"never closed\n4,a\n5,b'])
def test_reading_leaves_the_csv_module_s_limit(last_row, tmp_path):
    before, path = csv.field_size_limit(), tmp_path / "long.csv"
    path.write_text(f"id,text\n1,{'a' * 2 * before}\n2,short\n{last_row}\n")
    if '"' in last_row:
        with pytest.raises(ValueError, match="quote"):
            read(path)
    else:
        assert len(read(path)["text"][0]) == 2 * before
    assert csv.field_size_limit() == before


SETTINGS = """
import csv, os, random, signal, sys, warnings
import formulaic, matplotlib.pyplot, numba, numpy, pandas, statsmodels.api, threadpoolctl

def settings():
    return {
        "csv": csv.field_size_limit(),
        "environment": dict(os.environ),
        "floating point": numpy.geterr(),
        "interrupt": signal.getsignal(signal.SIGINT),
        "matplotlib": matplotlib.rcParams.copy(),
        "numba": {k: v for k, v in vars(numba.config).items() if k.isupper()},
        "printing": (numpy.get_printoptions(), sys.stdout, sys.stderr, warnings.showwarning),
        "random": (random.getstate(), numpy.random.get_state()[1].tolist()),
        "recursion": sys.getrecursionlimit(),
        "threads": {p["filepath"]: p["num_threads"] for p in threadpoolctl.threadpool_info()},
        "warnings": list(warnings.filters),
    }

matplotlib.pyplot.figure()
before = settings()
import gwselect
gwselect.datasets.load_columbus().to_csv("in.csv", index=False)
for model in gwselect.gwr, gwselect.multiscale_gwr:
    fit = model("CRIME ~ INC", "in.csv", ("X", "Y"), progress=False)
    fit.summary(), fit.plot(), fit.save("fit.gws")
print([name for name, value in settings().items() if value != before[name]])
"""


@pytest.mark.slow
def test_a_whole_analysis_changes_no_global_setting(tmp_path):
    done = subprocess.run([sys.executable, "-c", SETTINGS], cwd=tmp_path, capture_output=True)
    assert done.stdout.decode().strip() == "[]", done.stderr.decode()
