"""mgcv's bam as a peer. It needs `Rscript` on the path."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

SCRIPT = """
suppressMessages(library(mgcv))
d <- read.csv("data.csv")
for (g in c({factors})) d[[g]] <- factor(d[[g]])
seconds <- system.time({{
  fit <- bam({formula}, {family}, d[d$fold != 0, ], select = TRUE, discrete = TRUE,
             drop.unused.levels = FALSE)
  predicted <- predict(fit, d[d$fold == 0, ], type = "response")
}})
cat(seconds[["elapsed"]], predicted)
"""


def bam(data, response, numeric, others=(), family="gaussian", factors=(), knots=200):
    """Return the seconds to fit and predict, without starting R, and the predictions of fold 0.

    The model has a smooth of the map, whose coordinates are `x` and `y`; a curve and a varying
    slope for each numeric predictor; and the other terms as they are written.
    """
    train = data[data["fold"] != 0]
    places = len(train[["x", "y"]].drop_duplicates())
    terms = [f"s(x, y, k = {min(knots, places // 4)})", *others]
    for name in numeric:
        if (values := train[name].nunique()) > 3:
            terms += [f"s({name}, k = {min(10, values - 1)})"]
        terms += [f"s(x, y, by = {name}, k = {min(20, places // 4)})"]
    script = SCRIPT.format(
        factors=", ".join(map(repr, factors)),
        formula=f"{response} ~ {' + '.join(terms)}",
        family=family,
    )
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "data.csv"), index=False)
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    seconds, *predicted = map(float, done.stdout.split())
    return seconds, np.array(predicted)
