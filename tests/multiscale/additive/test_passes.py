"""The compiled passes over knots equal dense algebra, however their numbers fill the vectors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gwselect._multiscale.additive.field_bases import scratch_for
from gwselect._solvers import multiresolution as passes

TOP, INNER, KNOTS = 3, 9, 25


def dense(stencil, width):
    matrix = np.zeros((len(stencil.parents), width))
    np.add.at(matrix, (np.arange(len(matrix))[:, None], stencil.parents), stencil.weights)
    return matrix


@pytest.mark.parametrize("m", [1, 2, 7, 8, 19])
@pytest.mark.parametrize("p", [1, 3, 15])
def test_against_dense_algebra(p, m):
    rng = np.random.default_rng([p, m])
    parents = np.vstack([rng.integers(TOP, size=(INNER, 8)), rng.integers(TOP, INNER, (16, 8))])
    weights = rng.normal(size=(KNOTS, 8)) * (np.arange(KNOTS) >= TOP)[:, None]
    tree = passes.Tree(passes.Interpolation(parents.astype(np.uint32), weights), TOP, INNER)
    descent = np.linalg.inv(np.eye(KNOTS) - dense(tree.interpolation, KNOTS))
    sd, v, u = rng.random((KNOTS, p)), rng.normal(size=(KNOTS, p, m)), np.empty((KNOTS, p, m))

    passes.descend(tree, sd, v, u, scratch_for(v))
    assert_allclose(u, np.einsum("ab,bp,bpm->apm", descent, sd, v), atol=1e-12)
    passes.ascend(tree, sd, u := v.copy(), scratch_for(v))
    assert_allclose(u, np.einsum("ab,bp,apm->bpm", descent, sd, v), atol=1e-12)

    rows = passes.Interpolation(
        rng.integers(KNOTS, size=(40, 8), dtype=np.uint32), rng.random((40, 8))
    )
    z, x, w, y = dense(rows, KNOTS), rng.normal(size=(40, p)), rng.random(40), rng.random((40, m))
    passes.add_product(rows, x, v, out := y.copy(), scratch_for(v))
    assert_allclose(out, y + np.einsum("ik,ip,kpm->im", z, x, v), atol=1e-12)
    passes.add_transposed(rows, x, w, y, u := v.copy(), scratch_for(v))
    assert_allclose(u, v + np.einsum("ik,ip,i,im->kpm", z, x, w, y), atol=1e-12)
    passes.lump(rows, x, w, blocks := np.zeros((KNOTS, p, p)), scratch_for(blocks))
    assert_allclose(blocks, np.einsum("ik,i,ip,iq->kpq", z, w, x, x), atol=1e-12)


@pytest.mark.parametrize("m", [1, 5, 16])
@pytest.mark.parametrize("p", [1, 3, 9])
def test_the_preconditioner_is_exact_if_each_knot_has_one_parent(p, m):
    rng, parents = np.random.default_rng([p, m]), np.zeros((KNOTS, 8), np.uint32)
    parents[:, 0] = np.append(rng.integers(TOP, size=INNER), rng.integers(TOP, INNER, 16))
    weights = np.outer(np.arange(KNOTS) >= TOP, np.eye(8)[0])
    tree = passes.Tree(passes.Interpolation(parents, weights), TOP, INNER)
    sd, roots = rng.random((KNOTS, p)) + 0.1, rng.normal(size=(KNOTS, p, p))
    information, right = roots @ roots.mT, rng.normal(size=(KNOTS, p, m))
    descent = np.linalg.inv(np.eye(KNOTS) - dense(tree.interpolation, KNOTS))
    matrix = np.einsum(
        "ka,ap,kpq,kb,bq->apbq", descent, sd, information, descent, sd, optimize=True
    )
    expected = np.linalg.solve(matrix.reshape(sd.size, -1) + np.eye(sd.size), right.reshape(-1, m))

    factor, (v, work) = passes.Factor(tree, sd, 1 / sd, information), np.zeros((2, KNOTS, p, m))
    passes.eliminate(factor, np.zeros((p, p)), scratch_for(information))
    passes.solve_up(factor, right, v, work, np.zeros((p, m)), scratch_for(v))
    passes.solve_down(factor, np.zeros((p, m)), v, work, scratch_for(v))
    assert_allclose(v.reshape(-1, m), expected, atol=1e-10)
