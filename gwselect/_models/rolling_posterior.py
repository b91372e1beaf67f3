"""The posterior of a pooled fit with `past_only`: at each target, that of its origin's fit.

The errors of successive origins go together, since they share rows, but their posteriors are
separate. Joint draws therefore come from the fit to all rows, and each target's are rescaled to
its own origin's variance. Independent draws would make a total over several times look too sure.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Targets
from gwselect._engine.origins import gathered, served
from gwselect._models.goodness import Dispersion
from gwselect._models.multiscale_origins import FitSoFar, each_origin
from gwselect._models.posterior import Drawn, Ensemble, Moments, Posterior


@dataclass(frozen=True, eq=False)
class RollingPosterior(Posterior):
    fits: Sequence[FitSoFar]
    own: Targets  # The observations.
    dispersion: Dispersion

    def _each(
        self,
        targets: Targets | None,
        column: int | None,
        width: int,
        work: Callable[[Posterior, Targets, int | None], Floats],
    ) -> Floats:
        """Gather the results of `work`, which are (width, targets), over the origins."""

        def of_origin(fit: FitSoFar, some: Targets) -> Floats | float:
            if column is not None and not fit.data.identified[column]:
                return np.nan
            own = None if column is None else int(fit.data.kept[:column].sum())
            return np.transpose(work(fit.model.required_posterior(), some, own))

        targets = self.own if targets is None else targets
        return gathered(each_origin(self.fits, targets, of_origin), len(targets), width).T

    def moments(self, targets: Targets | None, column: int | None) -> Moments:
        return Moments(*self._each(targets, column, 2, lambda p, *at: np.array(p.moments(*at))))

    def probability_below(
        self, targets: Targets | None, column: int | None, limits: Floats
    ) -> Floats:
        return self._each(
            targets, column, len(limits), lambda p, *at: p.probability_below(*at, limits)
        )

    def noise_factors(self, targets: Targets | None, eta: Floats) -> Floats:
        def factors(fit: FitSoFar, some: Targets) -> Floats:
            posterior = fit.model.required_posterior()
            ratio = posterior.dispersion.value / self.dispersion.value
            return ratio * posterior.noise_factors(some, fit.model.predict(some))

        targets = self.own if targets is None else targets
        return gathered(each_origin(self.fits, targets, factors), len(targets))

    def ensemble(self, seed: int, count: int | None = None) -> Ensemble:
        return partial(self._drawn, self.fits[-1].model.required_posterior().ensemble(seed, count))

    def _drawn(self, ensemble: Ensemble, targets: Targets | None, column: int | None) -> Drawn:
        last, rows = self.fits[-1], self.own if targets is None else targets
        if (served(np.array([last.origin]), rows) == 0).all():
            return ensemble(last.narrow(rows), column)
        mean, variance = self.moments(rows, column)
        whole = last.model.required_posterior().moments(targets, column).variance
        ratio = np.sqrt(variance / (whole + 1e-300))[:, None]
        return Drawn(mean, (ratio * each for each in ensemble(targets, column).deviations))
