"""What a summary says of time."""

import numpy as np
from scipy.special import chdtrc

from gwselect._arrays import Floats, required
from gwselect._engine import Bandwidth, Design, Sample
from gwselect._engine.criteria import Criterion
from gwselect._engine.time_search import forecastable, isolating_time_bw
from gwselect._findings import Finding

_PERIODS, _DRIFT_LEVEL = 8, 1e-3


def time_bw_facts(
    design: Design, time_bw: float, searched: bool, by: Criterion
) -> list[tuple[str, str]]:
    clock = design.layout.places.clock
    if clock is None:
        return []
    length = clock.length_text(time_bw) if time_bw < np.inf else "unlimited"
    return [("In time", f"{length}, {f'chosen by {by.prose}' if searched else 'given'}")]


def time_findings(
    design: Design, bandwidth: Bandwidth, searched: bool, held_out: Floats
) -> list[Finding]:
    clock, space, time_bw = design.layout.places.clock, design.sample.space, bandwidth.time_bw
    if clock is None:
        return []
    found, tie = [], "no bandwidth in time scored better than weighing all times alike"
    if searched and time_bw == np.inf and _drifts(design.sample, held_out):
        text = (
            f"Time does not matter to the local models: {tie}. But the residuals do change with "
            "time over the whole map."
        )
        advice = (
            "Use multiscale_gwr, or put the time in the formula as a number, such as days since "
            "the start, and name it in constant=."
        )
        found.append(Finding("time_trend", text, advice))
    elif searched and time_bw == np.inf:
        text = f"Time does not matter: {tie}, by more than expected by chance."
        advice = (
            "A single coefficient may still change over time; multiscale_gwr gives each a "
            "bandwidth in time of its own."
        )
        found.append(Finding("constant_in_time", text, advice))
    elif time_bw <= isolating_time_bw(np.diff(space.instants).min(), bandwidth.kernel) * (1 + 1e-9):
        text = "The bandwidth in time is so short that each time is fitted by itself."
        advice = "Cross-validating forecasts needs a longer one." * clock.past_only
        found.append(Finding("single_times", text, advice))
    return found + forecast_findings(design)


def _drifts(sample: Sample, held_out: Floats) -> bool:
    """Whether the held-out errors differ between periods, by an analysis of variance."""
    known = np.isfinite(held_out)
    eta, times = held_out[known], required(sample.space.times)[known]
    errors = sample.family.pearson_residuals(sample.y[known], sample.weights[known], eta)
    period = np.searchsorted(np.sort(times), times) * _PERIODS // max(len(times), 1)
    samples = [errors[period == each] for each in np.unique(period)]
    if len(samples) < 2 or len(errors) < 2 * len(samples) or not np.ptp(errors):
        return False
    between = sum(len(each) * (each.mean() - errors.mean()) ** 2 for each in samples)
    return bool(chdtrc(len(samples) - 1, between / errors.var()) < _DRIFT_LEVEL)


def forecast_findings(design: Design) -> list[Finding]:
    clock, sample = design.layout.places.clock, design.sample
    if clock is None or not clock.past_only:
        return []
    first = clock.text(required(sample.space.times)[forecastable(sample)].min())
    how = "from all earlier rows" if sample.space.groups is None else "for new groups"
    text = f"The cross-validated errors are of forecasts {how}, from {first} on."
    return [Finding("forecasts", text)]
