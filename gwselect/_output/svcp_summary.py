"""What the summary of the Bayesian model says."""

from gwselect._arrays import Array
from gwselect._fitting.sampling import Sampled
from gwselect._inference.goodness import explained, root_mean_square
from gwselect._output.summary import QUARTILES, Summary, Table, data_facts, number, quartiles


def summarise(sampled: Sampled, means: Array, eta: Array, overall: tuple[Array, Array]) -> Summary:
    layout, sample = sampled.design.layout, sampled.design.sample
    chains, draws = sampled.draws.phi.shape
    distance = "great-circle kilometres" if layout.places.longlat else "planar distance"
    rhat, ess = sampled.worst_surface
    facts = [
        *data_facts(sampled.call, sampled.design.observations),
        ("Correlation", f"exp(-d / phi), on {distance}"),
        ("Sampling", f"{chains} chains of {draws:,} draws, after {sampled.warmup:,} of warm-up"),
        ("Surfaces", f"R-hat at most {rhat:.3f}, effective sample size (ESS) at least {ess:,.0f}"),
    ]
    means, coef = layout.by_term(means), layout.by_term(overall[0])
    local = [
        (term, *quartiles(means[:, j]), number(coef[j])) for j, term in enumerate(layout.terms)
    ]
    process = [
        (name, *map(number, values), f"{rhat:.3f}", f"{ess:.0f}")
        for name, *values, rhat, ess in sampled.hyperparameters.itertuples()
    ]
    with sampled.workers.runner() as runner:
        shares = [number(explained(sample, each, runner)) for each in (eta, overall[1])]
    errors = [
        number(root_mean_square(sample.family, sample.sites(), each)) for each in (eta, overall[1])
    ]
    tables = [
        Table("Local coefficients (posterior means)", (*QUARTILES, "Global"), local),
        Table("The process", ("Mean", "SD", "2.5%", "97.5%", "R-hat", "ESS"), process),
        Table("Fit, in sample", ("Local", "Global"), [("R-squared", *shares), ("RMSE", *errors)]),
    ]
    notes = [sampled.complaint] if sampled.complaint else []
    return Summary("Bayesian spatially varying coefficient model", facts, tables, notes)
