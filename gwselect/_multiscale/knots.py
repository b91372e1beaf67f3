"""All the knots of a pooled model: the pyramid in space, then any waves in time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gwselect._arrays import UNSET, Floats
from gwselect._engine import Targets
from gwselect._multiscale.footing import Footing
from gwselect._multiscale.ladder import Ladder, Pyramid, link
from gwselect._multiscale.smoothing import Terrain
from gwselect._multiscale.timeline import Timeline, WaveGrid
from gwselect._solvers.pyramid import Links


@dataclass(frozen=True, eq=False)
class Knots:
    links: Links
    rows: Footing
    static: Pyramid
    # With time: the waves' pyramid; and for each of their knots, its frequency, and the rows that
    # it stands for as a share of all.
    drift: Pyramid = UNSET
    frequencies: Floats = UNSET
    shares: Floats = UNSET

    @classmethod
    def of(
        cls, terrain: Terrain, rungs: int, waves: int, drifting: int, drift_rungs: int
    ) -> "Knots":
        ladder = Ladder.of(terrain)
        if not waves:
            static = ladder.pyramid(rungs)
            return cls(static.links, Footing(static.rows), static)
        key = rungs, waves, drifting, drift_rungs
        known, last = terrain.built.get(cls, (None, None))
        if known == key:
            return last
        drift = last.drift if known and known[-1] == drift_rungs else ladder.pyramid(drift_rungs)
        static, timeline = ladder.pyramid(rungs), Timeline.of(terrain)
        grid = WaveGrid(
            timeline.waves[:, :waves].copy(), len(static.sizes), drifting, len(drift.bottom)
        )
        pairs: Any = zip(static.links, grid.links(drift.links), strict=True)
        links = Links(*map(np.concatenate, pairs))
        legs = timeline.legs(drift.rows, drift.starts[-2], terrain.sample.space.times)
        plain, slow = timeline.frequencies[drifting:waves], timeline.frequencies[:drifting]
        frequencies = np.append(plain, np.tile(slow, len(drift.sizes)))
        # A distance's knot on a ragged map can stand for an area larger than the map's own.
        shares = np.append(1, np.minimum(drift.sizes[1:] / drift.sizes[0], 0.5))
        shares = np.append(np.ones(len(plain)), np.repeat(shares, drifting))
        knots = cls(links, Footing(static.rows, grid, legs), static, drift, frequencies, shares)
        terrain.built[cls] = key, knots
        return knots

    def footing(self, terrain: Terrain, targets: Targets) -> Footing:
        def links(pyramid: Pyramid) -> Links:
            return link(targets.points, pyramid.bottom, terrain.like.kernel, pyramid.starts[-2])

        if self.drift is None:
            return Footing(links(self.static))
        legs = Timeline.of(terrain).legs(links(self.drift), self.drift.starts[-2], targets.times)
        return Footing(links(self.static), self.rows.grid, legs)
