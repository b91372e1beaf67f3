"""The global model, beside which the local ones are judged."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Detail, Runner, Sample
from gwselect._engine.smoother import whole_map
from gwselect._estimators.unpenalised import Likeliest, Unpenalised, overall_fit

_THETA_STEPS, _THETA_SETTLED = 25, 1e-5


class Overall(NamedTuple):
    """One unpenalised model for the whole map. It owes nothing to the local models."""

    coef: Floats
    eta: Floats
    sample: Sample  # With this model's own theta, unless the user gave one.

    @classmethod
    def of(cls, sample: Sample, runner: Runner) -> "Overall":
        if not sample.family.estimates_theta:
            return cls(*overall_fit(sample, runner), sample)
        theta = 1.0
        for _ in range(_THETA_STEPS):
            sample = sample.under(replace(sample.family, theta=theta))
            coef, eta = overall_fit(sample, runner)
            theta = sample.family.likeliest_theta(sample.y, sample.weights, eta)
            if abs(np.log(theta / sample.family.theta)) < _THETA_SETTLED:
                break
        return cls(coef, eta, sample)

    def held_out(self, runner: Runner) -> Floats:
        """Predict each place from the model without it; for a GLM, by one Newton step."""
        linear = self.sample.linearised(self.eta)
        own = replace(linear.targets(), offset=self.sample.offset)
        return whole_map(linear).fit(Unpenalised(), own, runner, leave_out=True).eta_unshrunk

    def errors(self, runner: Runner) -> Floats:
        """Return standard errors, allowing for any dispersion above the family's own."""
        sample, family = self.sample, self.sample.family
        target = sample.targets().take(slice(1))
        variance = whole_map(sample).fit(Likeliest(), target, runner, Detail.VARIANCES).variance
        pearson = sample.weights @ family.pearson(sample.y, self.eta) / (sample.n - sample.p)
        return np.sqrt(variance[0] * (pearson if family.has_dispersion else max(pearson, 1)))
