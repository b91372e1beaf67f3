"""The Bayesian sampler's speed."""

from common import UV, show, timed

from gwselect import datasets, simulate, svcp


def main():
    problems = {
        "100 rows, 2 predictors": ("y ~ x1 + x2", simulate("gradient", size=10, seed=0), UV),
        "533 counties, 3 predictors": (
            "logitpov ~ pag + pex + pman",
            datasets.load_poverty(1970),
            ("lon", "lat"),
        ),
    }
    rows = []
    for name, problem in problems.items():
        seconds, fit = timed(lambda p=problem: svcp(*p, seed=1, progress=False), 1, warm=False)
        least, worst = fit.hyperparameters["ess"].min(), fit.hyperparameters["rhat"].max()
        rows.append(
            {
                "problem": name,
                "s": seconds,
                "least ESS": least,
                "ESS/s": least / seconds,
                "R-hat": worst,
            }
        )
    show("Default settings", rows, 2)
