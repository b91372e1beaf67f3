"""Estimates geometric anisotropy by penalised composite likelihood, and tests it against none.

The loss of `likelihood`, plus weak Gaussian priors on all its parameters, is minimised twice: at a
= b = 0, and freely. Anisotropy is kept if it lowers the minimum by more than log m, which is BIC's
penalty for two parameters when the blocks hold m residuals. AIC's penalty is too low: the blocks
are not independent, and one draw of a smooth isotropic field always seems to have some direction.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from gwselect._arrays import Floats
from gwselect._engine import Sample
from gwselect._inference.anisotropy import control
from gwselect._inference.anisotropy.blocks import residual_blocks
from gwselect._inference.anisotropy.likelihood import Blocks, Evaluation
from gwselect._space.stretch import Anisotropy

_ISOTROPIC = Anisotropy(0.0, 1.0)

Objective = Callable[[Floats], Evaluation]


def estimate_anisotropy(sample: Sample, eta: Floats, further: Floats | None = None) -> Anisotropy:
    """Estimate anisotropy from the working residuals at a global model's linear predictor.

    `further` has more columns to remove from them, such as splines, in the sample's order of rows.
    """
    if (found := residual_blocks(sample, eta, further)) is None:
        return _ISOTROPIC
    blocks, bearing = found
    start = _prior_means(blocks)
    objective = _penalised(blocks, start)
    isotropic = _minimised(objective, start, held=2)
    best = _minimised(objective, isotropic, held=0)
    if not objective(isotropic).loss - objective(best).loss > np.log(blocks.residuals.size):
        return _ISOTROPIC
    a, b = best[:2]
    ratio = min(np.exp(np.arcsinh(np.hypot(a, b))), control.MAX_ESTIMATED_RATIO)
    return Anisotropy.of(np.degrees(np.arctan2(b, a) / 2 + bearing), ratio)


def _prior_means(blocks: Blocks) -> Floats:
    """Isotropy, a range like a typical block's radius, and the usual shares of the variance."""
    slopes, patterns = blocks.membership.shape[1] - 1, blocks.noise.shape[2]
    log_range = np.log(blocks.plane.var(axis=1).sum(axis=1)).mean() / 2
    shares = [control.INTERCEPT_SHARE, *(control.SLOPES_SHARE / slopes for _ in range(slopes))]
    shares += [control.NOISE_SHARE / patterns] * patterns
    return np.array([0, 0, log_range, *np.log(shares)])


def _penalised(blocks: Blocks, means: Floats) -> Objective:
    """Add the priors. Evaluations are kept, as the optimiser asks for their parts one by one."""
    precisions = np.where(np.arange(len(means)) < 2, control.STRETCH_SD, control.LOG_SD) ** -2
    known: dict[bytes, Evaluation] = {}

    def objective(parameters: Floats) -> Evaluation:
        if (key := parameters.tobytes()) not in known:
            (loss, gradient, information), gaps = blocks.evaluate(parameters), parameters - means
            known[key] = Evaluation(
                loss + float(precisions @ gaps**2) / 2,
                gradient + precisions * gaps,
                information + np.diag(precisions),
            )
        return known[key]

    return objective


def _minimised(objective: Objective, start: Floats, held: int) -> Floats:
    """Take Newton steps in a trust region, with the first `held` parameters left at `start`."""

    def at(free: Floats) -> Evaluation:
        loss, gradient, information = objective(np.append(start[:held], free))
        return Evaluation(loss, gradient[held:], information[held:, held:])

    def stop_if_converged(free: Floats) -> None:
        _, gradient, information = at(free)
        if gradient @ np.linalg.lstsq(information, gradient)[0] / 2 < control.CONVERGED:
            raise StopIteration

    found = minimize(
        lambda free: at(free).loss,
        start[held:],
        method="dogleg",
        jac=lambda free: at(free).gradient,
        hess=lambda free: at(free).information,
        callback=stop_if_converged,
        options={"initial_trust_radius": 2, "max_trust_radius": 4, "maxiter": control.MAX_STEPS},
    )
    return np.append(start[:held], found.x)
