"""The pooled model: its list of components, and the search for their hyperparameters.

Users give and see bandwidths. Those are the hyperparameters `log_range` and `log_cutoff` in other
units, as `fields.py` explains. All other hyperparameters are estimated at given bandwidths too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner, Targets
from gwselect._multiscale import control
from gwselect._multiscale.additive.bases import Bases
from gwselect._multiscale.additive.component import (
    Basis,
    Component,
    Hyperparameter,
    Structure,
    Values,
)
from gwselect._multiscale.additive.curves import GONE, Curves
from gwselect._multiscale.additive.fields import SpatialField, TemporalField
from gwselect._multiscale.additive.fixed_effects import ConstantEffects, FixedEffects
from gwselect._multiscale.additive.random_effects import RandomEffects
from gwselect._multiscale.additive.reml import (
    Free,
    NewtonSteps,
    derivative_matrix,
    score_and_information,
)
from gwselect._multiscale.additive.simulation import EffectVariances, effect_variances_of
from gwselect._multiscale.additive.system import MixedModel
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.smoothing import SPACE, TIME, Bandwidths, Bounds, Smoothing, Solution
from gwselect._multiscale.working_model import WorkingModel

# In the order of `MixedModel`; that of the last three, the absorbed, is `WorkingModel.explicit`'s.
COMPONENTS: list[type[Component]] = [FixedEffects, SpatialField, TemporalField]
COMPONENTS += [ConstantEffects, Curves, RandomEffects]
BANDWIDTHS = {"log_range": SPACE, "log_cutoff": TIME}
_MOST_STEPS = 40
# From the fitted values and the penalised effective parameters, to a GLM's next working model and
# whether that has settled.
Update = Callable[[Floats, float], tuple[WorkingModel, bool]]


def kinds_of(domain: Domain) -> list[type[Component]]:
    return [k for k in COMPONENTS if domain.components is None or k.name in domain.components]


def hyperparameters_of(domain: Domain) -> dict[str, Hyperparameter]:
    return {k: v for kind in kinds_of(domain) for k, v in kind.hyperparameters(domain).items()}


def _log_range(domain: Domain, bw: Floats) -> Floats:
    own, whole = map(domain.multiresolution.neighbours, (bw, np.array(domain.widest)))
    return -np.log(np.maximum(1 / own - 1 / whole, 1 / (control.WIDEST_RANGE * whole)))


def _bw(domain: Domain, log_range: Floats) -> Floats:
    whole = domain.multiresolution.neighbours(np.array(domain.widest))
    return domain.multiresolution.bandwidths(1 / (np.exp(-log_range) + 1 / whole))


def _time_bw(domain: Domain, log_cutoff: Floats | float) -> Floats:
    return control.CUTOFF_PER_PERIOD * domain.period / np.exp(log_cutoff)


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Smoothing):
    faint: float = control.FAINT_LEVEL  # The signal-to-noise ratio at which the levels end.

    method = "multiresolution random fields, fitted by REML"
    criterion = "restricted likelihood"
    constant_at_widest = True

    @classmethod
    def default_bounds(cls, domain: Domain) -> Bounds:
        narrowest = domain.multiresolution.bandwidths(np.full(1, float(control.NARROWEST)))[0]
        return min(narrowest, domain.widest / 2), domain.widest

    @classmethod
    def starting(cls, domain: Domain, given: Bandwidths, bounds: Bounds) -> Self:
        means = {name: each.mean for name, each in hyperparameters_of(domain).items()}
        usual = np.clip(_bw(domain, means.pop("log_range")), *bounds)
        bw = np.where(np.isnan(given.bw), usual, given.bw)
        usual = _time_bw(domain, means.pop("log_cutoff", 0.0))
        time_bw = np.where(np.isnan(given.time_bw), usual, given.time_bw)
        bw = np.where(bw < domain.widest, bw, np.inf)
        return cls(domain=domain, bw=bw, time_bw=time_bw, others=means)

    @property
    def values(self) -> dict[str, Floats]:
        """Every hyperparameter by name. A constant has an infinite range, and a cut-off of 0."""
        cutoff = np.maximum(_time_bw(self.domain, 0.0) / self.time_bw, control.SLOWEST_CUTOFF / 100)
        finite = _log_range(self.domain, self.bw), np.log(cutoff)
        logs = np.where(self.varies, finite, [[np.inf], [-np.inf]])
        return {name: logs[axis] for name, axis in BANDWIDTHS.items()} | dict(self.others)

    def saved_components(self) -> dict[str, int]:
        domain, values = self.domain, self.values
        used = (
            k for k in kinds_of(domain) if k.hyperparameters(domain) or k.is_needed(domain, values)
        )
        return {kind.name: kind.format_version for kind in used}

    def components(self) -> list[Component]:
        given = self.domain, self.values | {"faint": np.array(self.faint)}
        return [kind(*given) for kind in kinds_of(self.domain) if kind.is_needed(*given)]

    def system(self, working: WorkingModel, runner: Runner, exact: bool = True) -> MixedModel:
        return MixedModel(working, self.components(), runner.watch)

    def effect_variances(
        self, working: WorkingModel, draws: int, runner: Runner
    ) -> dict[str, EffectVariances]:
        """Return that of any curves and random effects, by their component's name."""
        if not (self.domain.splines or self.domain.random):
            return {}
        return effect_variances_of(self.system(working, runner), draws, runner)

    @property
    def curved(self) -> Mask:
        splines = zip(self.domain.splines, self.others.get("log_curve", ()), strict=True)
        columns = [spline.column for spline, log in splines if log > GONE and not spline.cyclic]
        return np.isin(range(len(self.bw)), columns)

    def without_curves(self, marked: Mask) -> Self:
        left = {"log_curve": np.where(marked, GONE, self.others["log_curve"])}
        return replace(self, others={**self.others, **left})

    def structures(self) -> "Structures":
        return Structures({each.name: each.structure() for each in self.components()})

    def evaluator(self, working: WorkingModel, at: Targets, runner: Runner, exact: bool) -> Bases:
        return self.structures().evaluator(working, at, runner, exact)

    @property
    def needed_within(self) -> float:
        return min(float(self.bw.max()), self.domain.widest)

    def priors(self, bounds: Bounds) -> dict[str, Hyperparameter]:
        """Return the hyperparameters' priors, with the range held to these bandwidths."""
        priors, (low, high) = (
            hyperparameters_of(self.domain),
            _log_range(self.domain, np.array(bounds)),
        )
        return priors | {"log_range": priors["log_range"]._replace(bounds=(low, high))}

    def freed(self, marked: Mask, bounds: Bounds) -> Self:
        """Give the `marked` bandwidths, the curves and the random effects room to show themselves.

        Near a variance of 0 the likelihood has no gradient to speak of, and sees only the widest
        patterns.
        """
        domain, priors = self.domain, self.priors(bounds)
        start = self.starting(domain, Bandwidths(*np.full(marked.shape, np.nan)), bounds)
        log_range = np.minimum(
            priors["log_range"].mean, np.log(control.FREED_RANGE * domain.sample.n)
        )
        usual = np.clip(_bw(domain, log_range), *bounds), start.time_bw
        own = np.array([self.bw, self.time_bw])
        bw, time_bw = np.where(marked, np.minimum(own, usual), own)
        others = {k: np.maximum(v, priors[k].least_start) for k, v in self.others.items()}
        return replace(self, bw=bw, time_bw=time_bw, others=others)

    def estimable(self, free: Mask) -> Free:
        """Find the hyperparameters on which some variance depends, but for the given bandwidths."""
        priors = hyperparameters_of(self.domain)
        found = {name: np.zeros(len(each.mean), bool) for name, each in priors.items()}
        for component in self.components():
            present = component.variances() > 0
            for name, derivatives in component.derivatives().items():
                elements = np.broadcast_to(component.elements, present.shape)
                found[name][elements[present & (derivatives != 0)]] = True
        for name in found.keys() & BANDWIDTHS:
            found[name] &= free[BANDWIDTHS[name]]
        entries = {k: [own for own in priors[k].entries if found[k][own[0]]] for k in found}
        return {name: own for name, own in entries.items() if own}

    def initial_values(self, working: WorkingModel, runner: Runner) -> Values:
        """Fit the curves and the random effects before any variation, which is quick and exact.

        Where a curve and a varying slope explain the data equally well, the curve thus keeps it.
        """
        priors, every = hyperparameters_of(self.domain), np.ones(len(self.bw), bool)
        if not (least := {k: v.least_start for k, v in priors.items() if v.least_start > -np.inf}):
            return {}
        plain = self.held_constant(SPACE, every).held_constant(TIME, every)
        found = plain.searched(working, plain.varies, (1, 1), runner, finely=False).others
        return {name: np.maximum(found[name], least[name]) for name in least}

    def searched(
        self,
        working: WorkingModel,
        free: Mask,
        bounds: Bounds,
        runner: Runner,
        update: Update | None = None,
        finely: bool = True,
    ) -> Self:
        """Take Newton steps. After each, any `update` replaces the working model."""
        current = self
        if not (estimated := self.estimable(free)):
            return self
        steps = NewtonSteps(self.priors(bounds), estimated, self.domain)
        for _ in range(_MOST_STEPS):
            system, theta = current.system(working, runner), current.packed(estimated)
            derivatives = derivative_matrix(system, estimated)
            # For a scale, ∂ log variance / ∂θ is the same for every coefficient, so it is read
            # from the first entry in its row of D.
            rates = np.where(steps.is_scale, derivatives.data[derivatives.indptr[:-1]], 1)
            # With zero residuals there is no score, so use one that drives every variance down.
            perfect = -1e3 * np.sign(rates) * steps.is_scale, np.eye(len(theta)), None
            score, information, parts = (
                score_and_information(system, derivatives, runner) or perfect
            )
            theta, converged, exactly = steps.take(theta, score, information, system.edf)
            done = exactly if finely and not system.iterated else converged
            del system, derivatives  # On large data they are most of the memory.

            zeros = {name: np.zeros(len(each)) for name, each in current.values.items()}
            by_name = _unpacked(steps.scale_information(information) / rates**2, estimated, zeros)
            evidence = np.array([by_name[name] for name in BANDWIDTHS])
            current = current.at(theta, estimated, free)
            current = replace(current, evidence=evidence, converged=converged)
            if update and parts:
                working, settled = update(parts.fitted, parts.edf)
                done &= settled
            if done:
                break
        return current

    def packed(self, estimated: Free) -> Floats:
        """Return θ, the vector of the hyperparameters that are estimated."""
        values = self.values
        return np.array([values[name][own[0]] for name in estimated for own in estimated[name]])

    def at(self, theta: Floats, estimated: Free, free: Mask) -> Self:
        return self.moved_to(_unpacked(theta, estimated, self.values), free & self.varies)

    def moved_to(self, values: Values, free: Mask) -> Self:
        """Take these hyperparameters. A bandwidth that is not `free` keeps its exact value."""
        values = dict(values)
        bw = _bw(self.domain, values.pop("log_range"))
        with np.errstate(divide="ignore", invalid="ignore"):  # Where the cut-off is 0.
            time_bw = _time_bw(self.domain, values.pop("log_cutoff"))
        bw, time_bw = np.where(free, [bw, time_bw], [self.bw, self.time_bw])
        path = (*self.path, bw) if free[SPACE].any() else self.path
        return replace(self, bw=bw, time_bw=time_bw, others=values, path=path)


class Structures(NamedTuple):
    """What evaluates a solution at new rows, by component. It needs no hyperparameters."""

    by_name: dict[str, Structure]

    def evaluator(self, working: WorkingModel, at: Targets, runner: Runner, exact: bool) -> Bases:
        return self.bases(working.domain, at)

    def bases(self, domain: Domain, at: Targets, earlier: list[Basis] | None = None) -> Bases:
        """`earlier` gathers the bases at these same rows, whose work other structures can share."""
        x, kinds = domain.scaling.standard(at.x), {kind.name: kind for kind in COMPONENTS}
        earlier, bases = [] if earlier is None else earlier, []
        for name, own in self.by_name.items():
            shared = (basis.reused(name, own) for basis in earlier)
            if (basis := next(filter(None, shared), None)) is None:
                basis = kinds[name].basis_at(domain, own, at, x)
                earlier += [basis] * bool(basis.reused(name, own))
            bases.append(basis)
        return Bases(bases, *x.shape)

    def at_one_row(self, domain: Domain) -> list[Basis]:
        """Return the bases at one row, which know their shapes."""
        return self.bases(domain, domain.sample.targets().take(slice(1))).bases

    def compact(self, solution: Solution, domain: Domain) -> Solution:
        """Keep of a solution only what evaluates it at new rows."""
        bases = self.at_one_row(domain)
        values = [basis.needed(u).copy() for basis, u in zip(bases, solution.values, strict=True)]
        no_rows = np.empty((0, solution.y.shape[1]))
        return Solution(values, no_rows, no_rows, solution.converged)


def _unpacked(theta: Floats, estimated: Free, rest: Values) -> dict[str, Floats]:
    """Put a value for each estimated hyperparameter in its place among the `rest`."""
    found, entries = {name: np.array(each) for name, each in rest.items()}, iter(theta)
    for name, own in estimated.items():
        for elements in own:
            found[name][elements] = next(entries)
    return found
