"""Rows that belong together, such as the visits to one site."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gwselect._arrays import Indices, Mask

_FEW_GROUPS = 20


class Groups(NamedTuple):
    codes: Indices  # From 0; -1 where the label is missing.
    name: str | None  # The column that they came from.

    @classmethod
    def of(cls, column: pd.Series, name: Any) -> "Groups":
        try:
            codes, labels = pd.factorize(column)
        except TypeError:
            raise ValueError("groups must hold labels, such as numbers or text.") from None
        blank = np.array([isinstance(label, str) and not label.strip() for label in labels], bool)
        codes = np.where(np.append(blank, True)[codes], -1, codes)
        return cls(codes, None if name is None else str(name))

    def take(self, rows: Mask) -> "Groups":
        return self._replace(codes=pd.factorize(self.codes[rows])[0])

    @property
    def n_groups(self) -> int:
        return int(self.codes.max()) + 1

    def notes(self) -> list[str]:
        """Raise at a single group, and point out too few for clustered standard errors."""
        if self.n_groups < 2:
            raise ValueError(
                "groups puts every row in one group, so none can be left out for "
                "cross-validation. Give at least two groups, or omit groups=."
            )
        note = (
            f"There are only {self.n_groups} groups. Each counts as one independent "
            "observation, so the clustered standard errors and the selection are unreliable. "
            "groups= is meant for sites or units that are observed repeatedly; a few large "
            "regions belong in the formula, as a factor or a random effect."
        )
        return [note] if self.n_groups < _FEW_GROUPS else []
