"""Metropolis–Hastings sampling of the means, T, φ and τ².

The model is the spatially varying coefficient process of Gelfand, Kim, Sirmans and Banerjee (2003),
as in Wheeler (2006): y(s) = x(s)'β(s) + ε, where ε ~ N(0, τ²) and β is a Gaussian process with the
mean μ and the covariance exp(−d/φ) T. The chain moves on (T, φ, τ²) alone, with β and μ integrated
out (see `posterior.py`); μ is then drawn from its normal conditional.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from gwselect._arrays import Floats
from gwselect._bayes.convergence import ess
from gwselect._bayes.posterior import Posterior
from gwselect._bayes.priors import Priors
from gwselect._bayes.proposals import Proposal, laplace
from gwselect._engine import Runner, Workers

# A chain factors an n × n matrix some 25,000 times, at n³ / 3 operations each: 3e13 at this
# size, or tens of minutes. The default draws of the surfaces take 24 MB for each column.
MAX_ROWS = 1500

# Below this a factorisation is so short that threads lose more to the GIL than they gain.
THREAD_ROWS = 128

Seed = int | np.random.SeedSequence | np.random.Generator | None
Tick = Callable[[], object]  # Reports one step of progress, from any thread.

_STAGE_ENDS = (0.1, 0.25, 0.5, 1.0)
_WALK_ACCEPTANCE = 0.25
_MIN_JUMP_ACCEPTANCE = 0.03


@dataclass(frozen=True)
class Draws:
    """Posterior draws, in the units of the data."""

    mean: Floats  # (chains, draws, p)
    T_root: Floats  # (chains, draws, p, p); keeps the precision that T loses to large means
    phi: Floats  # (chains, draws)
    tau2: Floats  # (chains, draws)
    acceptance: Floats  # (chains, 2): of independence moves and of random-walk moves

    @property
    def T(self) -> Floats:
        """The covariance of the coefficients at one place, (chains, draws, p, p)."""
        return self.T_root @ self.T_root.mT


def check_rows(n: int) -> None:
    """Raise if the data are too large for the model; call it before building the distances."""
    if n > MAX_ROWS:
        raise ValueError(
            f"svcp takes at most {MAX_ROWS:,} rows, because its cost grows with the cube of "
            f"their number; got {n:,}. Use gwr, or fit a subset."
        )


def runner_for(n: int, n_jobs: int | None) -> Runner:
    return Workers(n_jobs if n >= THREAD_ROWS else 1, progress=False).runner()


def sample(
    x: Floats,
    y: Floats,
    distances: Floats,
    priors: Priors,
    *,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 2,
    seed: Seed = None,
    n_jobs: int | None = None,
    tick: Tick = lambda: None,
) -> Draws:
    """Draw from the posterior; `tick` is called chains × (warmup + draws) times."""
    with runner_for(len(y), n_jobs) as runner:
        started = runner.each(
            lambda rng: _Chain(Posterior(x, y, distances, priors), rng, runner, tick),
            np.random.default_rng(seed).spawn(chains),
        )
        _warm_up(started, warmup, runner)
        kept = runner.each(partial(_Chain.keep, iterations=draws), started)
    return Draws(*(np.stack(field) for field in zip(*kept, strict=True)))


def _warm_up(chains: list["_Chain"], iterations: int, runner: Runner) -> None:
    """Tune in stages, refitting the proposal after each to the draws of all chains."""
    ends = np.unique(np.ceil(np.multiply(_STAGE_ENDS, iterations)).astype(int))
    history = []
    for length in np.diff(ends[ends > 0], prepend=0):
        stage = runner.each(partial(_Chain.run, iterations=length, tune=True), chains)
        history.append(np.stack([points for points, _, _ in stage]))
        recent = np.hstack(history[1:] or history)
        effective = float(np.median(np.nan_to_num(ess(recent))))
        jump_rate = np.mean([rates[0] for _, _, rates in stage])
        for chain in chains:
            chain.proposal = chain.proposal.refitted(np.vstack(list(recent)), effective)
            chain.set_moves(jumps_work=bool(jump_rate > _MIN_JUMP_ACCEPTANCE))


class _Chain:
    """One Markov chain, which alternates two kinds of move.

    An independence move (a jump) can cross the posterior in one step. A random-walk move escapes
    from the regions that the independence proposal seldom reaches.
    """

    def __init__(
        self, posterior: Posterior, rng: np.random.Generator, runner: Runner, tick: Tick
    ) -> None:
        self.posterior, self.rng, self.runner, self.tick = posterior, rng, runner, tick
        size = posterior.size
        self.set_moves(jumps_work=True)
        self.step = 2.4 / np.sqrt(size)
        # Separate searches from scattered starts let R-hat detect a second mode.
        start = posterior.start() + 0.5 * rng.standard_normal(size)
        self.proposal: Proposal = laplace(self._log_density, start)
        candidates = np.vstack([self.proposal.draw(1, rng), self.proposal.centre])
        densities, factors = posterior.evaluate(candidates)
        if np.isinf(densities).all():
            raise ValueError(
                "The posterior cannot be evaluated at the sampler's starting values. Check that "
                "the values given in priors= are in the units of the data."
            )
        first = int(np.isinf(densities[0]))
        self.state = candidates[first], densities[first], factors[first]

    def set_moves(self, jumps_work: bool) -> None:
        """Set the moves per iteration: more as T grows, since each then achieves less."""
        size = self.posterior.size
        jumps, walks = min(1 + size // 3, 6), min(max(1, size // 4), 18)
        self.jumps, self.walks = (jumps, walks) if jumps_work else (1, jumps + walks - 1)

    def _log_density(self, points: Floats) -> Floats:
        densities = []
        for first in range(0, len(points), 8):
            self.runner.check()
            densities.append(self.posterior.evaluate(points[first : first + 8])[0])
        return np.concatenate(densities)

    def run(self, iterations: int, tune: bool) -> tuple[Floats, Floats, Floats]:
        """Return the points visited, their factors and the two acceptance rates."""
        points, factors, accepted = [], [], np.zeros(2)
        for iteration in range(iterations):
            if self.posterior.priors.phi_shape < 1:
                self._redraw_range()
            rates = self._jump(), self._walk()
            if tune:
                self.step *= np.exp((rates[1] - _WALK_ACCEPTANCE) / np.sqrt(iteration + 10))
            accepted += rates
            points.append(self.state[0])
            factors.append(self.state[2])
            self.runner.check()
            self.tick()
        return np.array(points), np.array(factors), accepted / iterations

    def keep(self, iterations: int) -> tuple[Floats, ...]:
        """Return this chain's part of each field of `Draws`."""
        points, factors, acceptance = self.run(iterations, tune=False)
        phi, tau2, root, _ = self.posterior.parameters(points)
        means = self.posterior.draw_means(factors, self.rng)
        return means, self.posterior.priors.T_scale_root @ root, phi, tau2, acceptance

    def _jump(self) -> float:
        # These candidates do not depend on the state, so they are evaluated as one batch.
        candidates = self.proposal.draw(self.jumps, self.rng)
        densities, factors = self.posterior.evaluate(candidates)
        proposed = self.proposal.log_density(np.vstack([self.state[0], candidates]))
        current, accepted = self.state[1] - proposed[0], 0
        # Adding an exponential variate is the usual comparison with the log of a uniform one.
        slack = self.rng.standard_exponential(self.jumps)
        for i, weight in enumerate(densities - proposed[1:]):
            if weight + slack[i] > current:
                self.state = candidates[i], densities[i], factors[i]
                current, accepted = weight, accepted + 1
        return accepted / self.jumps

    def _redraw_range(self) -> None:
        """Propose φ from its prior, which at a small shape makes a second mode near φ = 0."""
        point, density, _ = self.state
        candidate = np.r_[self.rng.standard_normal(), point[1:]]
        densities, factors = self.posterior.evaluate(candidate[None])
        gain = densities[0] - density + 0.5 * (candidate[0] ** 2 - point[0] ** 2)
        if gain + self.rng.standard_exponential() > 0:
            self.state = candidate, densities[0], factors[0]

    def _walk(self) -> float:
        steps = self.rng.standard_normal((self.walks, self.posterior.size)) @ self.proposal.root.T
        accepted = 0
        for step, slack in zip(steps, self.rng.standard_exponential(self.walks), strict=True):
            candidate = self.state[0] + self.step * step
            densities, factors = self.posterior.evaluate(candidate[None])
            if densities[0] + slack > self.state[1]:
                self.state = candidate, densities[0], factors[0]
                accepted += 1
        return accepted / self.walks
