"""From an empty cache to a summary, and then the steady state, each beside version 0.2.0."""

import subprocess
import tarfile
import tempfile
from io import BytesIO
from pathlib import Path

import pandas as pd
import rasters
from common import CENSUS, FIVE, UV, outside, show
from scale import in_new_process

REPOSITORY, RELEASE = Path(__file__).parents[1], "f1dbd9d"
TIMED = """
import json, time, warnings
warnings.simplefilter("ignore")
start, seconds = time.perf_counter(), {{}}
from gwselect import datasets, gwr, multiscale_gwr, simulate
{setup}
for name, work in {steps!r}.items():
    eval(work)
    seconds[name], start = time.perf_counter() - start, time.perf_counter()
print(json.dumps(seconds))
"""
ON_CENSUS = f"({CENSUS!r}, datasets.load_poverty(1970), ('lon', 'lat'), progress=False).summary()"
COUNTS = f"({FIVE!r}, simulate(family='poisson', seed=1), {UV}, family='poisson', progress=False)"
FIRST_RUNS = [
    {"import, multiscale_gwr and its summary": "multiscale_gwr" + ON_CENSUS},
    {"import, gwr and its summary": "gwr" + ON_CENSUS, "then a GLM": f"gwr{COUNTS}.summary()"},
]
STEADY_SETUP = """
from common import UV, ZILLOW, zillow
from scale import draw
formula, data, houses = *draw(1_000_000), zillow("10k")
million = lambda n: gwr(formula, data[:n], UV, progress=False)
classic = lambda n: multiscale_gwr(
    ZILLOW, houses[:n], ("utmX", "utmY"), penalty="none", pooling=False, progress=False
).bse
"""
STEADY = {
    "warming up": "million(40_000), classic(4000)",
    "classic multiscale, Zillow's 10,000 rows": "classic(None)",
    "gwr, a million rows": "million(None)",
}


def both(versions, steps, setup="", cache=None):
    """Run the steps in a new process of each version. Without a `cache`, each has an empty one."""
    seconds = {}
    for version, path in versions.items():
        with tempfile.TemporaryDirectory() as empty:
            environment = {"PYTHONPATH": str(path), "NUMBA_CACHE_DIR": cache or empty}
            environment["PYTHONDONTWRITEBYTECODE"] = ""
            seconds[version] = in_new_process(TIMED.format(setup=setup, steps=steps), **environment)
    return pd.DataFrame(seconds)


def raster_steps(folder, side=2000):
    """Each version fits its own model, since 0.2.0 cannot open today's."""
    rasters.write_layers(Path(folder), side)
    files = [f"{folder}/{name}.tif" for name in rasters.LAYERS]
    setup = "import rasters\nfrom gwselect._cli import main\n"
    steps = {}
    for model, options in ("gwr", f"bw={rasters.NEIGHBOURS}"), ("multiscale_gwr", ""):
        saved = f"{folder}/{model}.gws"
        setup += (
            f"{model}(rasters.FORMULA, rasters.stations(), ('x', 'y'), {options}).save({saved!r})\n"
        )
        command = ["predict", saved, *files, "--out", f"{folder}/out.tif", "--no-progress"]
        with_interval = f"main({[*command, '--interval', 'prediction']})"
        steps[f"warming up {model}"] = with_interval
        steps[f"{model}, {side**2:,} raster cells"] = f"main({command})"
        steps[f"{model}, the same with intervals"] = with_interval
    return steps, setup


def with_ratio(table):
    table = table[~table.index.str.startswith("warming")].rename_axis("work")
    return table.assign(ratio=table["now"] / table["0.2.0"])


def main(repeats=3):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=REPOSITORY, capture_output=True)
    if archive.returncode:
        return print("\nSkipped: version 0.2.0 is not in this folder's git history.")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(released := Path(folder, "released"), filter="data")
        versions = {"0.2.0": released, "now": REPOSITORY}
        both(versions, {}, "import gwselect._api.gwr")  # An install writes Python's byte code too.
        runs = pd.concat(both(versions, steps) for steps in FIRST_RUNS * repeats)
        medians = runs.groupby(level=0, sort=False).median()
        show(f"Seconds from an empty cache; medians of {repeats}", with_ratio(medians), 2)

        tables = [both(versions, *raster_steps(folder), cache=f"{folder}/cache")]
        if outside("zillow_10k.csv") is not None:
            tables.append(both(versions, STEADY, STEADY_SETUP, f"{folder}/cache"))
        show("Seconds once compiled", with_ratio(pd.concat(tables)), 2)
