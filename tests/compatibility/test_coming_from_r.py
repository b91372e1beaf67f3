"""What docs/coming-from.md calls close to mgcv and lme4. coming_from.R has their fits.

What it calls equal is in test_against_mgcv_and_lme4.py.
"""

import json

import numpy as np
import pandas as pd
import pytest
from reference import FIXTURES

from gwselect import multiscale_gwr

RECORD = json.loads((FIXTURES / "r" / "coming_from.json").read_bytes())
DATA, FITS, UV = pd.DataFrame(RECORD["data"]), RECORD["fits"], ("u", "v")


@pytest.mark.parametrize("response", ["curved", "gamma", "tweedie", "negbin", "t", "beta"])
def test_a_curve_is_within_a_tenth_of_a_standard_error_of_mgcvs(response):
    family, theirs = "gaussian" if response == "curved" else response, FITS[response]
    fit = multiscale_gwr(f"{response} ~ s(z)", DATA, UV, family=family, constant=["Intercept", "z"])
    assert (abs(fit.predict(type="link") - theirs["link"]) < 0.1 * np.array(theirs["se"])).all()


def test_a_varying_slope_is_like_that_of_a_smooth_with_by():
    slope = multiscale_gwr("varying ~ x", DATA, UV).params["x"]
    assert np.corrcoef(slope, FITS["varying"]["slope"])[0, 1] > 0.98
    assert slope.mean() == pytest.approx(np.mean(FITS["varying"]["slope"]), rel=0.02)


def test_a_binary_response_has_smaller_estimates_than_glmers():
    """Penalised quasi-likelihood is biased towards 0; here by about a tenth."""
    options = {"family": "binomial", "constant": ["Intercept", "x"]}
    fit, theirs = multiscale_gwr("binary ~ x + (1|g)", DATA, UV, **options), FITS["binary"]
    deviation = fit.summary().tables["Random effects"]["Std. Dev."].iloc[0]
    assert 0.85 < deviation / theirs["sd"] < 0.95
    assert 0.85 < fit.params["x"].iloc[0] / theirs["fixed"][1] < 0.95
