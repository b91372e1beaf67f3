"""The domain of a fit: its places, times and terms, with the bases that depend on those alone."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array, hstack

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._data.formula.penalised_terms import PenalisedTerms
from gwselect._engine import Bandwidth, Sample
from gwselect._engine.neighborhoods.share_radius import WIDEST_SHARE
from gwselect._multiscale.kd_partition import KDPartition
from gwselect._multiscale.multiresolution import Multiresolution
from gwselect._multiscale.random_design import RandomDesign
from gwselect._multiscale.scaling import Scaling, Term, canonical
from gwselect._multiscale.splines import Spline
from gwselect._multiscale.split_matrix import SplitMatrix
from gwselect._multiscale.temporal_basis import TemporalBasis
from gwselect._space.geometry import chord_to_distance

_EVERYWHERE = 1e12  # Times the map's width: every kernel is then flat.


class KernelSums(Protocol):
    def __matmul__(self, columns: Floats) -> Floats:
        """Return each place's kernel-weighted sum of columns that have a row per observation."""


@dataclass(frozen=True, eq=False)
class Domain:
    """Fits with other weights or bandwidths, such as those of the folds, share one domain."""

    sample: Sample
    partition: KDPartition
    template: Bandwidth  # Has the kind and the kernel of every column's bandwidth.
    groups: Indices | None  # Numbered across the map, so that neighbours differ by little.
    scaling: Scaling
    terms: Sequence[Term]
    # Whether the bases are free of the coordinates' axes and the formula's coding. They are not in
    # the classic model, which treats each column on its own, nor in saved fits of formats 2 and 3.
    canonical: bool
    splines: Sequence[Spline] = ()
    random: Sequence[RandomDesign] = ()
    # The pooled components that a saved fit had. None, for a new fit, stands for all there are.
    components: tuple[str, ...] | None = None

    @classmethod
    def of(
        cls, sample: Sample, template: Bandwidth, held: Mask, terms: Sequence[Term] | None = None
    ) -> "Domain":
        """Given its `terms`, the domain is canonical. The `held` columns are to be constant."""
        # Centring would make an intercept that the user holds constant follow the slopes.
        centred, groups = sample.intercept and not held[0], sample.space.groups
        if terms is None:
            partition = KDPartition.of(sample.space, turned=False)
            scaling = Scaling.of(sample, centred)
            ordered = [Term("", np.array([j])) for j in range(sample.p)]
        else:
            partition = _canonical_partition(sample)
            scaling, ordered = canonical(sample, terms, centred, held, partition.order)
        if groups is not None:
            firsts = np.unique(groups[partition.order], return_index=True)[1]
            groups = np.argsort(np.argsort(firsts))[groups]
        # Groups and `past_only` act through the rows' weights here, and not through the kernels.
        sample = replace(sample, space=replace(sample.space, groups=None, past_only=False))
        return cls(sample, partition, template, groups, scaling, ordered, terms is not None)

    def with_penalised(self, splines: Sequence[Spline], terms: PenalisedTerms) -> "Domain":
        """Add curves and random effects, in an order that does not depend on the formula's."""
        rank = np.argsort(self.ordered(np.ones(self.sample.p, bool)))
        splines = sorted(splines, key=lambda s: (1, s.name) if s.cyclic else (0, rank[s.column]))
        rows = self.sample, self.partition.order
        splines = [each.oriented(*rows) for each in splines]
        random = [RandomDesign.of(t, len(terms.levels[t.group]), *rows) for t in terms.random]
        random.sort(key=lambda each: (each.size, each.term.name))
        return replace(self, splines=splines, random=random)

    def on(self, sample: Sample) -> "Domain":
        """Return the domain of some of the rows, with these columns and curves."""
        return replace(self, sample=sample, partition=_canonical_partition(sample), random=())

    def ordered(self, marked: Mask) -> Indices:
        """Return the marked columns, term by term."""
        columns = np.concatenate([term.columns for term in self.terms])
        return columns[marked[columns]]

    def by_term(self, marked: Mask) -> Mask:
        """Mark all the columns of each term that has a marked one."""
        whole = marked.copy()
        for term in self.terms:
            whole[term.columns] = marked[term.columns].any()
        return whole

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached properties, which are large, and quick to build again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def multiresolution(self) -> Multiresolution:
        return Multiresolution(self.sample, self.partition, self.template)

    @cached_property
    def curve_matrix(self) -> Floats:
        """The curves' bases at the observations, side by side."""
        return np.hstack([np.empty((self.sample.n, 0)), *(s.at(self.sample) for s in self.splines)])

    @cached_property
    def random_matrix(self) -> csr_array:
        """Likewise, for the random effects."""
        none = csr_array((self.sample.n, 0))
        return hstack([none, *(each.at(self.sample) for each in self.random)], "csr")

    @cached_property
    def x(self) -> Floats:
        """The standardised design, which all working models share unless columns are dropped."""
        return self.scaling.standard(self.sample.x)

    @cached_property
    def _latest_matrices(self) -> list[tuple[Floats, SplitMatrix, SplitMatrix]]:
        return []

    def matrices(self, x: Floats) -> tuple[SplitMatrix, SplitMatrix]:
        """Return a design by itself, and followed by the curves' and random effects' columns."""
        for known, alone, followed in self._latest_matrices:
            if known is x:
                return alone, followed
        alone = SplitMatrix.of(x, self.scaling.centre == 0)
        followed = alone.followed_by(self.curve_matrix, self.random_matrix)
        self._latest_matrices[:] = [(x, alone, followed)]
        return alone, followed

    @cached_property
    def temporal_basis(self) -> TemporalBasis:
        return TemporalBasis.of(required(self.sample.space.times), len(self.partition.places))

    @cached_property
    def kernel_sums(self) -> dict[tuple[float, float, bool], KernelSums]:
        """The classic model's latest kernels: by their two bandwidths, and whether exact."""
        return {}

    @property
    def widest(self) -> float:
        """The bandwidth that stands for the whole map."""
        widest = {"neighbors": self.sample.n, "share": WIDEST_SHARE}
        space = self.sample.space
        turned = chord_to_distance(np.array(self.partition.diagonal), space.longlat)
        return float(
            widest.get(self.template.kind, 2 * (turned if self.canonical else space.diameter))
        )

    @cached_property
    def period(self) -> float:
        """The time from the first row to the last; 0 without times."""
        times = self.sample.space.times
        return 0.0 if times is None else float(np.ptp(times))

    def bandwidth(self, value: float, time_bw: float = np.inf) -> Bandwidth:
        if value == np.inf:
            value = _EVERYWHERE * self.sample.space.diameter
            return Bandwidth(value, "distance", self.template.kernel, time_bw)
        return replace(self.template, value=value, time_bw=time_bw)

    def rounded(self, values: Floats) -> Floats:
        """Return whole numbers of neighbours, or other bandwidths to three digits."""
        whole = self.template.kind == "neighbors"
        return np.round(values) if whole else to_three_digits(values, self.widest)


def _canonical_partition(sample: Sample) -> KDPartition:
    """Order the rows of one place, too, by what no coding or order of the terms can change."""
    times = np.zeros(sample.n) if sample.space.times is None else sample.space.times
    first = times == times.min()  # Later responses must not move the knots of earlier times.
    marks = first * (sample.y - sample.y[first].mean()) ** 2
    partition = KDPartition.of(sample.space, marks)
    keys = [sample.weights, sample.offset, sample.y, times, partition.place_of]
    order = np.lexsort(keys)
    if not np.diff(np.array(keys)[:, order]).any(axis=0).all():
        x = Scaling.of(sample, sample.intercept).standard(sample.x)
        y = (sample.y - sample.intercept * sample.y.mean()) / (sample.y.std() or 1)
        order = np.lexsort([np.round(x @ np.linalg.lstsq(x.T @ x, x.T @ y)[0], 8), *keys])
    return replace(partition, order=order)


def to_three_digits(values: Floats, whole: float) -> Floats:
    """Round as shares of a whole, so that units do not matter."""
    return whole * np.array([float(f"{value / whole:.3g}") for value in values])
