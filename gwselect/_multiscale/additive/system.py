"""The pooled model's mixed-model equations (Henderson's), in whitened form.

With A = [Z_c L_c] for all components side by side, the fit minimises

    (y − A v)' W (y − A v) + v'v,

where the last sum leaves out the fixed effects. The minimum is the posterior mean. It is found by
preconditioned conjugate gradients, which need only products with A and A', so that neither time
nor memory grows faster than the number of rows. Constant coefficients, curves and random effects
are absorbed: each step solves for them exactly, and they have no place at the knots.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, aligned, required
from gwselect._multiscale.additive.absorbed import Absorbed
from gwselect._multiscale.additive.bases import Bases
from gwselect._multiscale.additive.component import Component, Iterated
from gwselect._multiscale.additive.confounding import confounded
from gwselect._multiscale.additive.fields import check_room
from gwselect._multiscale.additive.random_effects import rescaled
from gwselect._multiscale.control import ROUGH
from gwselect._multiscale.draws import Key, orthogonal_signs, random_normal, random_signs
from gwselect._multiscale.smoothing import Solution, System
from gwselect._multiscale.split_matrix import as_dense
from gwselect._multiscale.working_model import WorkingModel
from gwselect._solvers.multiresolution import add, conjugate_step

_MOST_ITERATIONS = 1000
_NUMBERS = 2**23  # In one array of coefficients, or of responses; a solve holds six.
_LARGEST_BATCH = 16
_ALIASED = 1e-9  # The relative information below which a combination of columns has none.


class _Vector(NamedTuple):
    """Three views of the iterated coefficients."""

    whole: Floats
    flat: Floats  # For the vector operations.
    parts: list[Floats]  # By component.


class MixedModel(System):
    """v is (coefficients, responses): each component's in turn.

    The fixed effects come first, then the other iterated components, and last the absorbed ones.
    With groups, a coefficient's sampling variance is larger than the model says, by its design
    effect. The components' variances, which set the shrinkage, are then smaller than the true ones
    by the same factor.
    """

    own: Bases

    def __init__(
        self, working: WorkingModel, components: list[Component], check: Callable[[], None]
    ) -> None:
        self.working, self.components, self._check = working, components, check
        self.own = Bases([c.basis(working) for c in components], *working.x.shape)
        pairs = zip(components, self.own.bases, strict=True)
        self._iterated = [(c, basis) for c, basis in pairs if isinstance(c, Iterated)]
        self._columns = required(self.own.bases[0].columns)
        self.fixed = len(self._columns)
        information = gram = working.gram[np.ix_(self._columns, self._columns)]
        for component, basis in reversed(self._iterated):
            information = component.factorise(working, basis, information)

        self.starts = np.cumsum([0, *(c.sd.size for c in components)]).tolist()
        self.size, self.iterated = self.starts[-1], self.starts[len(self._iterated)]
        self.penalised = np.repeat([c.penalised for c in components], np.diff(self.starts))
        self.absorbed = None
        if others := components[len(self._iterated) :]:
            sd = np.sqrt(np.concatenate([c.variances() for c in others], axis=None))
            self.absorbed = Absorbed(working.explicit, sd, self.penalised[self.iterated :])
        self.edf = max(float(sum(c.edf.sum() for c, _ in self._iterated)), 1)
        largest = max(self.size, len(working.y), *(c.work_size for c, _ in self._iterated))
        self.batch = int(np.clip(_NUMBERS // largest, 1, _LARGEST_BATCH))

        self._confounded = self._stand_ins = self._further = None
        if self.absorbed is not None and self.iterated and not self.absorbed.is_empty:
            # The tree knows nothing of them, and so would take the fixed effects as too certain.
            left = gram - self.absorbed.information_taken(self._columns)
            self._further = _further_variance(gram, left)
            fields = [component for component, _ in self._iterated]
            root = confounded(working, self.absorbed, self._columns, fields)
            if root.shape[1] > 2 * self.batch:
                self._confounded = root, root.T
            elif root.shape[1]:  # A few are quicker to work out once, and keep.
                self._stand_ins = self._stand_in_for(as_dense(root))

    def split(self, v: Floats) -> list[Floats]:
        """Return a view of each component's part, as (basis functions, columns, responses)."""
        ends = zip(self.components, self.starts, self.starts[1:], strict=False)
        return [v[a:b].reshape(*c.sd.shape, v.shape[1]) for c, a, b in ends if b <= len(v)]

    def _vectors(self, count: int, responses: int) -> list["_Vector"]:
        """Allocate so many arrays for the iterated coefficients."""
        arrays = aligned((count, self.iterated, responses))
        return [_Vector(each, each.reshape(-1), self.split(each)) for each in arrays]

    def design_effects(self) -> Floats:
        """Return that of each coefficient."""
        effects = [np.full(c.sd.shape, c.design_effects(self.working)) for c in self.components]
        return np.concatenate(effects, axis=None)

    def edf_by_column(self) -> Floats:
        """Return the rough effective degrees of freedom of each column of x."""
        edf = np.ones(self.working.x.shape[1])
        for component, basis in self._iterated[1:]:
            if basis.columns is not None:
                edf[basis.columns] += component.edf
        return edf

    def _product(self, v: list[Floats], u: list[Floats], out: Floats) -> Floats:
        for (component, basis), whitened, own in zip(self._iterated, v, u, strict=True):
            component.unwhiten(whitened, own)
            basis.add_product(own, out)
        return out

    def iterated_product(self, v: Floats) -> Floats:
        """Return the iterated components' part of A v."""
        v, out = v[: self.iterated], aligned((len(self.working.y), v.shape[1]))
        return self._product(self.split(v), self.split(aligned(v.shape)), out)

    def product(self, v: Floats) -> Floats:
        """Return A v."""
        out = self.iterated_product(v)
        if self.absorbed is not None and v[self.iterated :].any():
            out += self.absorbed.product(v[self.iterated :])
        return out

    def _transposed(self, y: Floats, v: list[Floats]) -> None:
        """Write A' W y."""
        for (component, basis), own in zip(self._iterated, v, strict=True):
            own.fill(0)
            basis.add_transposed(self.working.weights, y, own)
            component.unwhiten_transposed(own)

    def _by_components(self, residual: list[Floats], v: list[Floats], work: list[Floats]) -> None:
        """Write M⁻¹ times the residual to v."""
        parts = [*zip(self._iterated, residual, v, work, strict=True)]
        to_fixed = np.zeros(v[0].shape[1:])
        for (component, _), own, out, scratch in reversed(parts):
            component.precondition(own, out, scratch, to_fixed)
        for (component, _), _, out, scratch in parts:
            component.back_substitute(v[0][0], out, scratch)

    def _stand_in_for(self, b: Floats) -> Floats:
        """Return M⁻¹A'WB b: roughly the v that would fit as these absorbed coefficients do."""
        right, v, work = self._vectors(3, b.shape[1])
        self._transposed(required(self.absorbed).product(b), right.parts)
        self._by_components(right.parts, v.parts, work.parts)
        return v.whole

    def _precondition(self, residual: _Vector, out: _Vector, work: _Vector) -> None:
        """Add to M⁻¹ what the absorbed components make more uncertain; see `confounding.py`."""
        self._by_components(residual.parts, out.parts, work.parts)
        v = out.whole
        if self._stand_ins is not None:
            v += np.matmul(self._stand_ins, self._stand_ins.T @ residual.whole, out=work.whole)
        elif self._confounded is not None:
            root, transposed = self._confounded
            along = transposed @ required(self.absorbed).transposed(self.iterated_product(v))
            v += self._stand_in_for(root @ along)
        if self._further is not None:
            v[: self.fixed] += self._further @ residual.whole[: self.fixed]

    def whitened_fit(
        self, y: Floats, error: float, refined: bool = True, start: Floats | None = None
    ) -> tuple[Floats, Floats, bool]:
        """Return v, the fitted values, and whether they came within `error` per parameter.

        Unless it is `refined`, the absorbed coefficients may have more than their share of that.
        Given a `start` for v, y is what that leaves unexplained, and the fitted values are of y.
        """
        count, fixed, own = y.shape[1], self.fixed * y.shape[1], slice(self.iterated, None)
        check_room(6 * self.size * count + 2 * y.size, self.iterated // max(self.fixed, 1))
        whole, fitted, moved = aligned((self.size, count)), np.zeros(y.shape), aligned(y.shape)
        whole[:] = 0 if start is None else start
        v, b = whole[: self.iterated].reshape(-1), whole[own]
        absorbed = None if self.absorbed is None or self.absorbed.is_empty else self.absorbed
        if absorbed is not None:
            change = absorbed.solved(absorbed.transposed(y) - b * self.penalised[own, None])
            b += change
            fitted = absorbed.product(change)
            y = y - fitted
        if not self.iterated:
            return whole, fitted, True
        residual, direction, update, work = self._vectors(4, count)
        self._transposed(y, residual.parts)
        if start is not None:
            residual.flat[fixed:] -= v[fixed:]
        self._precondition(residual, direction, work)
        norm = residual.flat @ direction.flat
        # All responses take the same steps, so they should be alike in scale.
        if refined and (self._confounded is not None or self._stand_ins is not None):
            error /= 2  # What error is left gathers in those few directions.
        enough = max(error**2 * self.edf * count, 1e-26 * norm)
        for _ in range(_MOST_ITERATIONS):
            if norm <= enough:
                break
            self._check()
            self._product(direction.parts, work.parts, moved)
            if absorbed is not None:  # They follow each step, and take up what they can of it.
                taken = absorbed.solve(moved)
                moved -= absorbed.product(taken)
            self._transposed(moved, update.parts)
            step = conjugate_step(norm, fixed, direction.flat, update.flat, v, residual.flat)
            add(fitted.reshape(-1), step, moved.reshape(-1))
            if absorbed is not None:
                b -= step * taken
            # `update` is free again, and takes the next direction; the two then change roles.
            self._precondition(residual, update, work)
            before, norm = norm, residual.flat @ update.flat
            add(update.flat, norm / before, direction.flat)
            direction, update = update, direction
        return whole, fitted, bool(norm <= enough)

    def unwhitened(self, v: Floats) -> list[Floats]:
        """Return each component's u."""
        u = self.split(np.empty_like(v))
        for component, whitened, own in zip(self.components, self.split(v), u, strict=True):
            component.unwhiten(whitened, own)
        return u

    def solve(self, y: Floats, accuracy: float) -> Solution:
        coef, rest = self.working.global_fit(y)
        noise = np.sqrt(np.mean(self.working.weights @ rest**2) / self.working.n)
        return self._solution(y, coef, *self.whitened_fit(rest, accuracy * noise))

    def refit(self, earlier: Solution | None, accuracy: float) -> Solution:
        if earlier is None or not self.working.domain.canonical:
            return self.fit(accuracy)
        y, start = self.working.y[:, None], required(earlier.whitened)
        rest = self.working.global_fit(y)[1]
        noise = np.sqrt(np.mean(self.working.weights @ rest**2) / self.working.n)
        before = self.product(start)
        coef, left = self.working.global_fit(y - before)
        v, fitted, converged = self.whitened_fit(left, accuracy * noise, start=start)
        return self._solution(y, coef, v, fitted + before, converged)

    def posterior_draws(self, y: Floats, sd: float, key: Key) -> Solution:
        """Add to a draw from the prior the fit of what it leaves unexplained (Matheron's rule)."""
        prior = random_normal((self.size, y.shape[1]), *key)
        prior *= (sd * self.penalised * np.sqrt(self.design_effects()))[:, None]
        explained = self.product(prior)
        coef, rest = self.working.global_fit(y - explained)
        v, fitted, converged = self.whitened_fit(rest, ROUGH * sd)
        return self._solution(y, coef, v + prior, fitted + explained, converged)

    def _solution(
        self, y: Floats, coef: Floats, v: Floats, fitted: Floats, converged: bool
    ) -> Solution:
        """Put back the global model, whose coefficients are `coef`."""
        v[: self.fixed] += coef[self._columns]
        if self.absorbed is not None:  # The constant coefficients are the first of those.
            v[self.iterated :][: len(coef)] += coef
        return Solution(self.unwhitened(v), y, fitted + self.working.matrix @ coef, converged, v)

    def prior_draws(self, draws: int, key: int) -> Floats:
        """Return v with the prior's mean and variance, which is all that a trace needs of it."""
        v, own = np.zeros((self.size, draws)), np.flatnonzero(self.penalised[self.iterated :])
        v[: self.iterated] = random_signs((self.iterated, draws), 1, key)
        v[: self.fixed] = 0
        # Over all the keys, up to 128 absorbed coefficients are uncorrelated exactly.
        v[self.iterated + own] = orthogonal_signs(len(own), key * draws + np.arange(draws))
        return v if self.working.held_out is None else v * np.sqrt(self.design_effects())[:, None]

    def smoothing_errors(self, draws: int, key: int) -> Solution:
        truth = self.prior_draws(draws, key)
        y = self.product(truth)
        v, fitted, converged = self.whitened_fit(y, ROUGH)
        return Solution(self.unwhitened(v - truth), y, fitted - y, converged)

    def rescaled(self, residuals: Floats, power: float) -> Floats:
        return rescaled(self.working, self.components[0].values, residuals, power)


def _further_variance(before: Floats, after: Floats) -> Floats:
    """Return by how much the inverse of an information matrix has grown, where it still has one."""
    sizes, axes = np.linalg.eigh(before)
    known = sizes > _ALIASED * sizes.max(initial=0)
    root = axes[:, known] / np.sqrt(sizes[known])
    shares, turn = np.linalg.eigh(root.T @ after @ root)
    growth = np.where(shares > _ALIASED, 1 / shares.clip(_ALIASED, 1) - 1, 0)
    return (root @ turn * growth) @ (root @ turn).T
