"""The hand-written exp and log, against the C library's."""

import numpy as np
from numpy.testing import assert_allclose

from gwselect._elementary import exp, log

EPS = np.finfo(float).eps


def each(function, values):
    return np.array([function(value) for value in values])


def with_neighbours(values):
    return np.concatenate([np.nextafter(values, -np.inf), values, np.nextafter(values, np.inf)])


def test_exp_is_right_to_a_few_units_in_the_last_place():
    rng = np.random.default_rng(0)
    seams = (np.arange(-1009, 1009) + 0.5) * np.log(2)  # Where the power of two changes.
    tiny = np.geomspace(1e-300, 1, 500)
    x = np.r_[rng.uniform(-700, 700, 20_000), with_neighbours(seams), tiny, -tiny, -700, 700]
    assert_allclose(each(exp, x), np.exp(x), rtol=3 * EPS, atol=0)
    assert exp(0.0) == 1


def test_exp_clips_where_it_would_overflow():
    assert each(exp, [701.0, 1e308, np.inf]).tolist() == [exp(700.0)] * 3
    assert each(exp, [-701.0, -1e308, -np.inf]).tolist() == [exp(-700.0)] * 3


def test_log_is_right_to_a_few_units_in_the_last_place():
    rng = np.random.default_rng(0)
    powers, small = 2.0 ** np.arange(-1021, 1023), np.geomspace(EPS, 0.5, 2000)
    seams = with_neighbours(np.r_[powers, powers * np.sqrt(2)])
    ends = np.finfo(float).tiny, np.finfo(float).max
    x = np.r_[10 ** rng.uniform(-300, 300, 20_000), seams, 1 + small, 1 - small, ends]
    assert_allclose(each(log, x), np.log(x), rtol=3 * EPS, atol=0)
    assert log(1.0) == 0
