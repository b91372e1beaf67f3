"""The neighbourhoods of a global model, in which every row has the kernel weight 1.

All targets have the same sums, and BLAS finds them. So a model that needs only global fits, such as
the pooled multiscale one, does not wait for the kernels' sums to be compiled.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gwselect._engine.bandwidth import Bandwidth
from gwselect._engine.neighborhoods.base import Neighborhoods
from gwselect._engine.records import Sample, Targets
from gwselect._space.records import Products, Rows

_ROWS_AT_A_TIME = 2**14


@dataclass(frozen=True)
class GlobalNeighborhoods(Neighborhoods):
    def batches(self) -> Iterator[tuple[slice, Rows]]:
        n = self.sample.n
        rows = Rows(np.array([0, n]), np.arange(n, dtype=np.uint32), np.ones(n), np.ones(n))
        return ((slice(t, t + 1), rows) for t in range(len(self.radius)))

    def products(self, power: float = 1, degree: int = 0) -> Products:
        if degree:
            return super().products(power, degree)
        columns, weights, total = self.sample.columns, self.sample.weights, len(self.radius)
        parts = [slice(i, i + _ROWS_AT_A_TIME) for i in range(0, len(weights), _ROWS_AT_A_TIME)]
        centre, gram = np.zeros(columns.shape[1]), np.zeros((columns.shape[1],) * 2)
        if self.sample.intercept and weights.any():
            # Starting from one row's own values leaves a constant column exactly zero.
            start = columns[weights.argmax()]
            centre = start + sum(weights[i] @ (columns[i] - start) for i in parts) / weights.sum()
            centre[0] = 0
        for part in parts:
            centred = (columns[part] - centre) * np.sqrt(weights[part, None])
            gram += centred.T @ centred
        counts = np.full(total, len(weights))
        mass = counts.astype(float)
        return Products(
            np.tile(gram, (total, 1, 1)), np.tile(centre, (total, 1)), mass, counts, mass
        )


@dataclass(frozen=True)
class WholeMap:
    """A source of neighbours. To leave rows out it uses a boxcar that is wider than the map."""

    boxcar: Bandwidth

    def around(self, sample: Sample, targets: Targets, leave_out: bool) -> Neighborhoods:
        if leave_out or sample.space.groups is not None:
            return self.boxcar.around(sample, targets, leave_out)
        return GlobalNeighborhoods(sample, targets, np.full(len(targets), self.boxcar.value))

    def workload(self, sample: Sample) -> tuple[float, float]:
        return self.boxcar.workload(sample)
