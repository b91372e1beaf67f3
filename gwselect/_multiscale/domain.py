"""The spatial and temporal domain of a fit, with the bases that depend on it alone."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Bandwidth, Sample
from gwselect._engine.neighborhoods.share_radius import WIDEST_SHARE
from gwselect._multiscale.kd_partition import KDPartition
from gwselect._multiscale.multiresolution import Multiresolution
from gwselect._multiscale.temporal_basis import TemporalBasis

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
    # The pooled components that a saved fit had. None, for a new fit, stands for all there are.
    components: tuple[str, ...] | None = None

    @classmethod
    def of(cls, sample: Sample, template: Bandwidth) -> "Domain":
        partition, groups = KDPartition.of(sample.space), sample.space.groups
        if groups is not None:
            firsts = np.unique(groups[partition.order], return_index=True)[1]
            groups = np.argsort(np.argsort(firsts))[groups]
        # Groups and `past_only` act through the rows' weights here, and not through the kernels.
        space = replace(sample.space, groups=None, past_only=False)
        return cls(replace(sample, space=space), partition, template, groups)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached properties, which are large, and quick to build again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def multiresolution(self) -> Multiresolution:
        return Multiresolution(self.sample, self.partition, self.template)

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
        return float(widest.get(self.template.kind, 2 * self.sample.space.diameter))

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


def to_three_digits(values: Floats, whole: float) -> Floats:
    """Round as shares of a whole, so that units do not matter."""
    return whole * np.array([float(f"{value / whole:.3g}") for value in values])
