"""The coefficients' variation in space, and in time: random fields on the multiresolution basis.

Each knot adds an independent increment to what it inherits from its parents. Variances are per
unit of dispersion, and every hyperparameter has a value for each column of the design.

In space, the increment of a knot that stands for s rows has the variance

    4 (3 s / k)^(1 + ν) / s,    where 1/k = 1/bandwidth − 1/n, in neighbours.

`log_range` is log k, which is infinite for a constant coefficient, and `smoothness` is ν. Such a
power law in the scale is what a Matérn field has below its range.

In time, each temporal basis function has a tree of knots of its own. At f half-cycles, the
variances are

    (c/f)³ / n  for the whole map,    and    (c/f)³ d (s/n)^(1 + ν) / s  at the knots below.

`log_cutoff` is log c, where c = 0.78 × period / time bandwidth. `log_interaction` is log d, which
says how much the change over time differs between places.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from gwselect._arrays import Array, Floats, required
from gwselect._engine import Targets
from gwselect._memory import check_memory
from gwselect._multiscale import control
from gwselect._multiscale.additive.component import (
    Basis,
    Hyperparameter,
    Iterated,
    Structure,
    Values,
    carried,
)
from gwselect._multiscale.additive.field_bases import (
    GridBasis,
    KnotBasis,
    SurfaceBasis,
    scratch_for,
)
from gwselect._multiscale.additive.random_effects import rescaled, shares_in_cells
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.smoothing import SPACE, TIME
from gwselect._multiscale.split_matrix import SplitMatrix
from gwselect._multiscale.temporal_basis import on_grid, on_nodes
from gwselect._multiscale.working_model import WorkingModel
from gwselect._solvers import multiresolution as passes
from gwselect._solvers.lanes import PARENTS
from gwselect._solvers.multiresolution import Interpolation, Tree

_OVERCOUNT = 5  # The lumped preconditioner counts the effective parameters about so many times.
_CELLS_PER_ROW = 4  # The most that the grid of knots by times may have.


def check_room(numbers: int, knots: int) -> None:
    """How many knots there are is known only as the search narrows the bandwidths."""
    remedy = (
        "Narrower bandwidths need more knots (the points at which a coefficient is estimated). "
        "Use fewer terms or rows, or raise the lower limit of bw_range."
    )
    check_memory(numbers, f"A multiscale fit on {knots:,} knots", remedy)


class Field(Iterated):
    """A component whose factor L is a descent through a tree of knots."""

    coupled: ClassVar[bool]  # Whether the preconditioner hangs its tree from the fixed effects.
    scale: ClassVar[str]  # The hyperparameter that is infinite for a column without this field.
    levels: int

    def __init__(self, domain: Domain, values: Values) -> None:
        super().__init__(domain, values)
        self.columns = carried(domain, values[self.scale])

    @classmethod
    def is_needed(cls, domain: Domain, values: Values) -> bool:
        return bool(np.isfinite(values[cls.scale]).any())

    elements = property(lambda self: self.columns)

    def own(self, hyperparameter: str) -> Floats:
        return self.values[hyperparameter][self.columns]

    @abstractmethod
    def signal_to_noise(self) -> Floats:
        """Return each increment's prior variance, over the sampling variance of its rows' mean."""

    def of_intercept(self) -> Floats | None:
        """Return the variances of the intercept's increments, if it has any."""
        varies = self.domain.sample.intercept and 0 in self.columns
        return self.variances()[:, self.columns.argmin()] if varies else None

    def in_space(self, variances: Floats) -> dict[str, Array]:
        """Return the spatial `structure`, given the variances at each knot from level 0 on."""
        basis = self.domain.multiresolution
        counts = np.array([len(basis.sizes(level)) for level in range(self.levels)])
        typical = np.add.reduceat(variances, np.cumsum(counts) - counts) / counts[:, None]
        found = {"knots": basis.knots(self.levels - 1), "counts": counts, "variances": typical}
        return found | {"columns": self.columns}

    @classmethod
    def basis_at(cls, domain: Domain, structure: Structure, targets: Targets, x: Floats) -> Basis:
        return SurfaceBasis.of(domain, structure, targets)

    def lumped(self, working: WorkingModel, basis: KnotBasis) -> Floats:
        """Return the x whose information the preconditioner shares out among the knots."""
        return basis.x

    @property
    @abstractmethod
    def tree(self) -> Tree: ...

    def unwhiten(self, v: Floats, u: Floats) -> None:
        passes.descend(self.tree, self.sd, v, u, scratch_for(v))

    def unwhiten_transposed(self, u: Floats) -> None:
        passes.ascend(self.tree, self.sd, u, scratch_for(u))

    def factorise(self, working: WorkingModel, basis: KnotBasis, information: Floats) -> Floats:  # type: ignore[override]
        knots, p = self.sd.shape
        check_room(knots * p * p, knots)
        blocks, left = np.zeros((knots, p, p)), np.zeros((p, p))
        basis.add_information(self.lumped(working, basis), working.weights, blocks)
        self._factor = passes.Factor(self.tree, self.sd, 1 / self.sd, blocks)
        passes.eliminate(self._factor, left, scratch_for(blocks))
        self.edf = -np.einsum("kjj->j", blocks) / _OVERCOUNT
        return left if self.coupled else information

    def precondition(self, residual: Floats, v: Floats, work: Floats, to_fixed: Floats) -> None:
        root = to_fixed if self.coupled else np.zeros(v.shape[1:])
        work[: self.tree.inner] = 0
        passes.solve_up(self._factor, residual, v, work, root, scratch_for(v))

    def back_substitute(self, fixed: Floats, v: Floats, work: Floats) -> None:
        root = fixed if self.coupled else np.zeros(v.shape[1:])
        passes.solve_down(self._factor, root, v, work, scratch_for(v))


class SpatialField(Field):
    """The levels from 1 on. Level 0 is the fixed effects, from which it departs."""

    name, format_version, coupled = "space", 2, True
    scale = "log_range"

    @classmethod
    def is_needed(cls, domain: Domain, values: Values) -> bool:
        return super().is_needed(domain, values) or not domain.canonical

    def __init__(self, domain: Domain, values: Values) -> None:
        super().__init__(domain, values)
        # Go down to the first level at which every column's increments are faint beside the noise.
        basis = domain.multiresolution
        self.levels = min(control.FEWEST_LEVELS, len(basis.depths))
        while self.levels < len(basis.depths):
            typical = np.array([basis.typical_size(self.levels - 1)])
            if self._signal_to_noise(typical).max() < values.get("faint", control.FAINT_LEVEL):
                break
            self.levels += 1
        self._sizes = np.concatenate([basis.sizes(level) for level in range(1, self.levels)])

    @classmethod
    def hyperparameters(cls, domain: Domain) -> dict[str, Hyperparameter]:
        n, p = domain.sample.n, domain.sample.p
        intercept = (np.arange(p) == 0) & domain.sample.intercept
        usual = n * np.where(intercept, control.INTERCEPT_RANGE, control.SLOPE_RANGE)
        usual = np.log(np.maximum(usual, min(control.LEAST_USUAL_RANGE, n / 2)))
        sds = control.NARROWER_SD, control.WIDER_SD
        below, above = (np.where(intercept, control.INTERCEPT_SD, sd) for sd in sds)
        mean, sd, bounds = control.SMOOTHNESS
        tied = [term.columns for term in domain.terms]
        return {  # The bounds of the range follow from those of the bandwidth.
            "log_range": Hyperparameter(usual, below, (-np.inf, np.inf), 1.5, above, True, tied),
            "smoothness": Hyperparameter(np.full(p, mean), sd, bounds, 0.5, tied=tied),
        }

    def _log_ratios(self, sizes: Floats) -> Floats:
        return np.log(control.ROWS_PER_KNOT * sizes)[:, None] - self.own("log_range")

    def _signal_to_noise(self, sizes: Floats) -> Floats:
        return control.SIGNAL * np.exp((1 + self.own("smoothness")) * self._log_ratios(sizes))

    def signal_to_noise(self) -> Floats:
        return self._signal_to_noise(self._sizes)

    def variances(self) -> Floats:
        return self.signal_to_noise() / self._sizes[:, None]

    def derivatives(self) -> dict[str, Floats]:
        by_range = np.broadcast_to(-1 - self.own("smoothness"), self.sd.shape)
        return {"log_range": by_range, "smoothness": self._log_ratios(self._sizes)}

    def design_effects(self, working: WorkingModel) -> Floats:
        return working.design_effects[SPACE, self.columns]

    @cached_property
    def tree(self) -> Tree:
        return self.domain.multiresolution.tree(range(1, self.levels))

    def lumped(self, working: WorkingModel, basis: KnotBasis) -> Floats:
        """Where a group lies within one cell, its random effect takes information from the knot."""
        if not self.domain.random:
            return basis.x
        return rescaled(working, self.values, basis.x, -0.5, self.levels - 1)

    def allowed_for(self, working: WorkingModel) -> Floats:
        return shares_in_cells(working, self.levels - 1)

    def explained(self, working: WorkingModel) -> Iterator[tuple[SplitMatrix, Floats]]:
        """Each cell's increment is taken to hold for all of the cell, and nowhere else."""
        if (variances := self.of_intercept()) is None:
            return
        basis, end = self.domain.multiresolution, len(variances)
        cells, count = basis.cells(self.levels - 1), len(basis.sizes(self.levels - 1))
        sums = working.explicit.summed(cells, count)
        information = np.bincount(cells, working.weights, count)
        for level in range(self.levels - 1, 0, -1):
            own, above = variances[end - count : end], len(basis.sizes(level - 1))
            passed_on = 1 / (1 + own * information)
            yield sums, own * passed_on
            if level > 1:
                starts = np.arange(above + 1) * count // above
                information = np.add.reduceat(passed_on * information, starts[:-1])
                sums, end, count = sums.merged(starts, passed_on), end - count, above

    def structure(self) -> Structure:
        return self.in_space(np.vstack([np.zeros(len(self.columns)), self.variances()]))

    def basis(self, working: WorkingModel) -> KnotBasis:
        basis, last = self.domain.multiresolution, self.levels - 1
        rows = [basis.at_rows(last)], len(basis.sizes(last))
        return KnotBasis(working.columns(self.columns), self.columns, *rows)


class TemporalField(Field):
    """Only the slowest functions differ between places; each faster one has a single coefficient.

    Those single ones come first. Then, for each knot in turn, come those of the slow functions.
    The functions are orthogonal over the rows, to each other and to a constant, so the
    preconditioner treats their trees apart, and does not tie them to the fixed effects.
    """

    name, format_version, coupled = "time", 3, False
    scale = "log_cutoff"

    def __init__(self, domain: Domain, values: Values) -> None:
        super().__init__(domain, values)
        basis, n = domain.multiresolution, domain.sample.n
        frequencies = domain.temporal_basis.frequencies

        def signal(level: int) -> Floats:
            share = min(basis.typical_size(level) / n, 0.5) if level else 1.0
            return self._signal_to_noise(frequencies, np.full(len(frequencies), share)).max(axis=1)

        def needed(level: int) -> int:
            clear = int(np.sum(signal(level) > control.FAINT_FREQUENCY))
            return min(max(clear + 1, control.FEWEST_FREQUENCIES), len(frequencies))

        # Leave out the functions, and the levels, in which every column's increments are faint.
        self.levels, self.local = 1, 0
        if np.isfinite([values["log_range"], values["log_cutoff"]]).all(axis=0).any():
            self.levels, self.local = 2, needed(1)
            for level in range(2, len(basis.depths)):
                faint = signal(level - 1)[0] <= control.FAINT_LEVEL
                too_large = len(basis.sizes(level)) * len(frequencies) > _CELLS_PER_ROW * n
                if too_large or (faint and level >= control.FEWEST_LEVELS):
                    break
                self.levels += 1
        self.functions = max(needed(0), self.local)

        # Each coefficient's frequency, and the share of the rows that its knot stands for. With a
        # distance bandwidth, a knot on a ragged map can stand for more than the map's own area.
        sizes = np.concatenate([basis.sizes(level) for level in range(self.levels)])
        shares = np.append(1, np.minimum(sizes[1:] / sizes[0], 0.5))
        uniform = self.functions - self.local
        slow = np.tile(frequencies[: self.local], len(sizes))
        self._frequencies = np.append(frequencies[self.local : self.functions], slow)
        self._shares = np.append(np.ones(uniform), np.repeat(shares, self.local))
        self._rows, self._knots = sizes[0] * self._shares, len(basis.sizes(self.levels - 1))
        self.work_size = self._knots * (len(frequencies) + 1) * len(self.columns)

    @classmethod
    def hyperparameters(cls, domain: Domain) -> dict[str, Hyperparameter]:
        if not domain.period:
            return {}
        ones, (mean, sd, bounds) = np.ones(domain.sample.p), control.LOG_INTERACTION
        fastest = control.FASTEST_CUTOFF * domain.temporal_basis.frequencies[-1]
        limits = np.log(control.SLOWEST_CUTOFF), np.log(fastest)
        cutoff = control.LOG_CUTOFF * ones, control.LOG_CUTOFF_SD, limits
        tied = [term.columns for term in domain.terms]
        return {
            "log_cutoff": Hyperparameter(*cutoff, 0.8, is_scale=True, tied=tied),
            "log_interaction": Hyperparameter(mean * ones, sd, bounds, 2.0, tied=tied),
        }

    def _signal_to_noise(self, frequencies: Floats, shares: Floats) -> Floats:
        own, shares = self.own, shares[:, None]
        below = np.exp(own("log_interaction")) * shares ** (1 + own("smoothness"))
        decay = control.SPECTRAL_DECAY * (own("log_cutoff") - np.log(frequencies)[:, None])
        return np.exp(decay) * np.where(shares < 1, below * np.isfinite(own("log_range")), 1)

    def signal_to_noise(self) -> Floats:
        return self._signal_to_noise(self._frequencies, self._shares)

    def variances(self) -> Floats:
        return self.signal_to_noise() / self._rows[:, None]

    def derivatives(self) -> dict[str, Floats]:
        shares = np.broadcast_to(self._shares[:, None], self.sd.shape)
        decay, below = np.full(shares.shape, control.SPECTRAL_DECAY), 1.0 * (shares < 1)
        return {"smoothness": np.log(shares), "log_cutoff": decay, "log_interaction": below}

    def design_effects(self, working: WorkingModel) -> Floats:
        return working.design_effects[TIME, self.columns]

    @cached_property
    def tree(self) -> Tree:
        """A copy of the spatial tree for each slow function, interleaved."""
        parents, weights = self.domain.multiresolution.tree(range(self.levels)).interpolation
        uniform = np.zeros((self.functions - self.local, PARENTS))
        parents = len(uniform) + parents[:, None] * self.local + np.arange(self.local)[:, None]
        parents = np.vstack([uniform, parents.reshape(-1, PARENTS)]).astype(np.uint32)
        weights = np.vstack([uniform, np.repeat(weights, self.local, axis=0)])
        return Tree(Interpolation(parents, weights), self.functions, int(parents.max()) + 1)

    def explained(self, working: WorkingModel) -> Iterator[tuple[SplitMatrix, Floats]]:
        """Only the change that is alike over the map counts."""
        if (variances := self.of_intercept()) is None:
            return
        in_time, weights = self.domain.temporal_basis, working.weights
        nodes, uniform = (
            on_nodes(in_time.nodes, required(self.domain.sample.space.times)),
            self.functions - self.local,
        )
        parts = (
            working.explicit.matrix.summed(node, weights * share, len(in_time.nodes))
            for node, share in nodes
        )
        functions = in_time.functions[:, : self.functions]
        sums = np.sum([part.transposed_times(functions).T for part in parts], axis=0)
        own = np.roll(variances[: self.functions], -uniform)
        yield SplitMatrix.of(sums, np.zeros(sums.shape[1], bool)), own / (1 + own * weights.sum())

    def _functions(self) -> list[Floats]:
        functions = self.domain.temporal_basis.functions[:, : self.functions]
        return [np.ascontiguousarray(part) for part in np.hsplit(functions, [self.local])]

    def structure(self) -> Structure:
        local, uniform = self._functions()
        knots = sum(len(self.domain.multiresolution.sizes(level)) for level in range(self.levels))
        # The functions have a mean square of 1, so a knot's variance is the sum of theirs.
        variances = self.variances()[uniform.shape[1] :].reshape(
            knots, self.local, len(self.columns)
        )
        in_time = {"nodes": self.domain.temporal_basis.nodes, "local": local, "uniform": uniform}
        return self.in_space(variances.sum(axis=1)) | in_time

    def basis(self, working: WorkingModel) -> GridBasis:
        in_time, last, space = self.domain.temporal_basis, self.levels - 1, self.domain.sample.space
        if (rows := in_time.at_rows.get(last)) is None:
            in_space = self.domain.multiresolution.at(space.points, last)
            rows = on_grid(in_time.nodes, in_space, required(space.times))
        in_time.at_rows.clear()
        in_time.at_rows[last] = rows
        own = working.columns(self.columns), self.columns
        return GridBasis(*own, rows, self._knots, *self._functions())
