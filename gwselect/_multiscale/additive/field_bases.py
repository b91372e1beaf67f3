"""The bases of the fields: at the observations, and elsewhere."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gwselect._arrays import Floats, Indices, required, sliced
from gwselect._engine import Targets
from gwselect._multiscale import control
from gwselect._multiscale.additive.component import Basis, Structure
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.draws import Key
from gwselect._multiscale.new_places import Part, cell_means, detail_draws, extension
from gwselect._multiscale.temporal_basis import on_grid
from gwselect._solvers import multiresolution as passes
from gwselect._solvers.multiresolution import Interpolation


def scratch_for(values: Floats) -> Floats:
    """Return the work space of a compiled pass: room for three of one knot's values."""
    return np.zeros((3, *values.shape[1:]))


@dataclass(frozen=True, eq=False)
class KnotBasis(Basis):
    """Interpolates rows from the knots of the last level, which are the last of u."""

    x: Floats
    columns: Indices
    interpolations: list[Interpolation]  # Their results add up.
    knots: int

    def expanded(self, u: Floats) -> Floats:
        return u[len(u) - self.knots :]

    def add_product(self, u: Floats, out: Floats) -> None:
        values = self.expanded(u)
        for each in self.interpolations:
            passes.add_product(each, self.x, values, out, scratch_for(u))

    def add_transposed(self, weights: Floats, y: Floats, u: Floats) -> None:
        self._scatter(passes.add_transposed, (self.x, weights, y), u, 1)

    def add_information(self, x: Floats, weights: Floats, blocks: Floats) -> None:
        """Share each row's w x x' out among its knots."""
        self._scatter(passes.lump, (x, weights), blocks, 2)

    def _scatter(self, step: passes.Pass, rows: tuple[Floats, ...], u: Floats, power: int) -> None:
        for each in self.interpolations:
            step(each, *rows, u[len(u) - self.knots :], scratch_for(u))

    def add_coefficients(self, expanded: Floats, rows: slice, out: Floats) -> None:
        every = np.arange(len(out))
        for each in self.interpolations:
            passes.add_interpolated(sliced(each, rows), every, expanded, out, scratch_for(out))


def _parts(u: Floats, knots: int, local: Floats, uniform: Floats) -> tuple[Floats, Floats]:
    """Return views of u for the uniform functions, and for the local ones at the last level."""
    flat, count = u.reshape(len(u), -1), local.shape[1]
    last = flat[len(u) - knots * count :].reshape(knots, count, flat.shape[1])
    return flat[: uniform.shape[1]], last


def _on_grid(u: Floats, knots: int, local: Floats, uniform: Floats) -> Floats:
    """Return a temporal field's values, (knots, nodes, columns and responses)."""
    of_uniform, of_local = _parts(u, knots, local, uniform)
    grid = local @ of_local
    grid += uniform @ of_uniform
    return grid


@dataclass(frozen=True, eq=False)
class GridBasis(KnotBasis):
    """Interpolates rows from a grid of the last level's knots by the nodes in time.

    That is far quicker than visiting every temporal function for every row.
    """

    local: Floats  # (nodes, functions) of those that differ between places,
    uniform: Floats  # and of those that do not.

    def expanded(self, u: Floats) -> Floats:
        return _on_grid(u, self.knots, self.local, self.uniform).reshape(-1, *u.shape[1:])

    def _scatter(self, step: passes.Pass, rows: tuple[Floats, ...], u: Floats, power: int) -> None:
        grid = np.zeros((self.knots * len(self.local), *u.shape[1:]))
        uniform, local = _parts(u, self.knots, self.local, self.uniform)
        for each in self.interpolations:
            step(each, *rows, grid, scratch_for(u))
        grid = grid.reshape(self.knots, len(self.local), -1)
        local += (self.local**power).T @ grid
        uniform += (self.uniform**power).T @ grid.sum(axis=0)


@dataclass(frozen=True, eq=False)
class SurfaceBasis(Basis):
    """Evaluates a field at new places, from its values at the last level's knots and any nodes."""

    structure: Structure
    parts: list[Part]  # Of the cells, or of the cells by the nodes.
    points: Floats
    unseen: Floats  # The share of each level's prior variance that does not reach each place.

    columns = property(lambda self: self.structure["columns"])
    unseen_variances = property(lambda self: self.unseen @ self.structure["variances"])

    @classmethod
    def of(cls, domain: Domain, structure: Structure, targets: Targets) -> Self:
        knots, counts, points = structure["knots"], structure["counts"], targets.points
        if counts[0] != 1 or (np.diff(counts) < 0).any() or knots.shape != (counts[-1], 3):
            raise ValueError("the knots are impossible")
        gaps = domain.multiresolution.gaps(points) if domain.canonical else np.zeros(len(points))
        parts, shares = extension(points, gaps, knots, counts, domain.template.kernel)
        if (nodes := structure.get("nodes")) is not None:
            sizes = len(nodes), len(structure["local"]), len(structure["uniform"])
            if not (min(sizes) == max(sizes) > 1 and (np.diff(nodes) > 0).all()):
                raise ValueError("the nodes in time are impossible")
            times = required(targets.times)
            parts = [
                Part(rows, each)
                for rows, in_space in parts
                for each in on_grid(nodes, in_space, times[rows])
            ]
        return cls(structure, parts, points, control.INTERPOLATED_VARIANCE * (1 - shares**2))

    def reused(self, name: str, structure: Structure) -> Basis | None:
        own = self.structure
        alike = own.keys() == structure.keys() and len(own["counts"]) == len(structure["counts"])
        return replace(self, structure=structure) if alike else None

    def unseen_draws(self, count: int, key: Key) -> Floats | None:
        if not self.unseen.any():
            return None
        own = self.structure
        levels = own["knots"], own["counts"], own["variances"]
        return detail_draws(self.points, self.unseen, *levels, count, key)

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        own, knots = self.structure, len(self.structure["knots"])
        if "nodes" in own:
            return own["uniform"].shape[1] + knots * own["local"].shape[1], len(self.columns)
        return knots, len(self.columns)

    def expanded(self, u: Floats) -> Floats:
        own, shape = self.structure, u.shape[1:]
        if "nodes" in own:
            u = _on_grid(u, len(own["knots"]), own["local"], own["uniform"])
        else:
            u = u[len(u) - len(own["knots"]) :]
        return cell_means(u, own["counts"]).reshape(-1, *shape)

    def needed(self, u: Floats) -> Floats:
        first = self.structure["uniform"].shape[1] if "nodes" in self.structure else 0
        return np.concatenate([u[:first], u[len(u) - self.shape[0] + first :]])

    def add_coefficients(self, expanded: Floats, rows: slice, out: Floats) -> None:
        for places, stencil in self.parts:
            own = slice(*np.searchsorted(places, [rows.start, rows.stop]))
            given = sliced(stencil, own), places[own] - rows.start, expanded
            passes.add_interpolated(*given, out, scratch_for(out))
