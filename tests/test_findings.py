"""Findings are records: their counts are added as numbers, and worded last."""

import pickle

import numpy as np
import pytest
from reference.plain import XY, scattered

from gwselect import AliasedTermWarning, gwr
from gwselect._findings import Finding, counted, listed, merged

TEXT = "At {count} places: {columns}."


def test_a_finding_counts_rows_and_columns():
    marked = np.zeros((1200, 3), bool)
    marked[:1100, 0] = marked[1099:1102, 2] = True
    (found,) = counted("kind", marked, TEXT, "Do this.", names="abc")
    assert str(found) == "At 1,102 of 1,200 places: a (1,100), c (3). Do this."
    assert (
        counted("kind", marked[:, 1], TEXT) == listed("kind", np.zeros(1, bool), ["a"], TEXT) == []
    )


def test_blocks_are_merged_by_kind_and_term_whatever_their_words():
    blocks = [
        Finding("aliased", TEXT, count=2, total=10, columns={"x (1)": 2}),
        Finding("new_level", "{count} have 3 of 4 levels.", term="g", count=1, total=10),
        Finding("aliased", "Other words.", count=5, total=7, columns={"x (1)": 1, "z": 4}),
        Finding("new_level", "{count} have 3 of 4 levels.", term="h", count=6, total=7),
        *[Finding("input", "No count.")] * 2,
    ]
    assert list(map(str, merged(blocks, 17))) == [
        "At 7 of 17 places: x (1) (3), z (4).",
        "1 of 17 have 3 of 4 levels.",
        "6 of 17 have 3 of 4 levels.",
        "No count.",
    ]


def test_a_name_that_looks_like_a_placeholder_stays_as_it_is():
    (found,) = counted("kind", np.ones((2, 2), bool), TEXT, names=["{count}", "{columns}"])
    assert str(found) == "At 2 of 2 places: {count} (2), {columns} (2)."


def test_a_fit_s_warning_carries_its_record():
    data = scattered(200)[0]
    with pytest.warns(AliasedTermWarning) as caught:
        fit = gwr("y ~ x1 + east", data.assign(east=1 * (data["u"] > 0.8)), XY, bw=40)
    warning, count = pickle.loads(pickle.dumps(caught[0].message)), fit.params["east"].isna().sum()
    assert (warning._finding.kind, warning._finding.columns["east"]) == ("locally_aliased", count)
    assert str(warning) == str(warning._finding)
