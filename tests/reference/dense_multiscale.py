"""Dense versions of both multiscale models, written from docs/multiscale.md."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from reference.plain import KERNELS, XY, kernel_weights


class Dense(NamedTuple):
    operators: np.ndarray  # (terms, places, rows): coefficients in the data's units, from y.
    variances: np.ndarray  # (places, terms), at dispersion 1.
    traces: np.ndarray
    deviance: float = np.nan  # -2 times the restricted log-likelihood, less a constant.


def standardised(x, weights):
    centre = np.average(x, axis=0, weights=weights) * (np.arange(x.shape[1]) > 0)
    scale = np.sqrt(np.average((x - centre) ** 2, axis=0, weights=weights))
    to_data = np.diag(1 / scale)
    to_data[0] -= centre / scale
    return (x - centre) / scale, to_data


def classic(data, x, bw, weights, at=None, time_bws=None, **kernel):
    """Solve all n × p equations at once."""
    (z, to_data), (n, p) = standardised(x, weights), x.shape

    def smoothers(at):
        rows = [
            kernel_weights(data, k, at=at, time_bw=time_bws and time_bws[j], **kernel)
            * weights
            * z[:, j]
            for j, k in enumerate(bw)
        ]
        return [each / (each @ z[:, j])[:, None] for j, each in enumerate(rows)]

    own = smoothers(None)
    blocks = [[np.eye(n) if j == m else own[j] * z[:, m] for m in range(p)] for j in range(p)]
    maps = np.linalg.solve(np.block(blocks), np.vstack(own)).reshape(p, n, n)
    effects = z.T[:, :, None] * maps
    if at is not None:
        residual = np.eye(n) - effects.sum(axis=0)
        maps = np.array([each @ (residual + effects[j]) for j, each in enumerate(smoothers(at))])
    maps = np.einsum("jm,mik->jik", to_data, maps)
    return Dense(maps, (maps**2 @ (1 / weights)).T, np.einsum("jii->j", effects))


def levels_of(points):
    groups, levels = [points], []
    for _ in range(int(np.log2(len(points))) + 1):
        levels.append(np.array([group.mean(axis=0) for group in groups]))
        edges, halves = np.arange(2 * len(groups) + 1) * len(points) // (2 * len(groups)), []
        for group, left in zip(groups, np.diff(edges)[::2], strict=True):
            ordered = group[np.argsort(group[:, group.var(axis=0).argmax()])]
            halves += [ordered[:left], ordered[left:]]
        groups = halves
    return [levels[0], *[*levels, points][:1:-2][::-1]]


def links(points, knots):
    out = np.zeros((len(points), len(knots)))
    for row, point, distances in zip(out, points, cdist(points, knots), strict=True):
        order = np.argsort(distances)
        near, radius = order[:8], distances[order[8]] if len(knots) > 8 else 1.1 * distances.max()
        root = np.sqrt(KERNELS["bisquare"](distances[near] / radius)) + 1e-6
        local = np.column_stack([np.ones(len(near)), (knots[near] - point) / radius])
        weighted = local.T * root / root.sum()
        row[near] = np.linalg.solve(weighted @ local + np.diag([0, 0.06, 0.06]), weighted)[0]
    return out


def change_over_time(data, time_bws, log_interaction, smoothness, functions, local, depth):
    """Return each term's prior covariance between the rows, from the first functions and levels."""
    times, node = np.unique(data["t"], return_inverse=True)
    steps, n = np.diff(np.eye(len(times)), axis=0), len(data)
    walk = steps.T @ (steps * (np.ptp(times) / np.diff(times))[:, None])
    values, vectors = eigh(walk, np.diag(np.bincount(node) / n))
    cut_offs = 0.78 * np.ptp(times) / np.array(time_bws)
    signal = (cut_offs[:, None] / (np.sqrt(values[1:]) / np.pi)) ** 3

    def over_time(count):
        own = vectors[node, 1 : count + 1]
        return np.einsum("ib,jb,kb->jik", own, signal[:, :count], own)

    points = data[list(XY)].to_numpy()
    prior, basis, below = over_time(functions) / n, np.eye(n), points
    for knots in levels_of(np.unique(points, axis=0))[depth - 1 : 0 : -1]:
        basis, below, size = basis @ links(below, knots), knots, n / len(knots)
        variance = np.exp(log_interaction) * (size / n) ** (1 + smoothness) / size
        prior = prior + variance[:, None, None] * (basis @ basis.T) * over_time(local)
    return prior


def pooled(data, x, bw, smoothness, weights, at=None, unit=None, in_time=0):
    """Kriging, under the covariance that the multiresolution basis gives each term."""
    (z, to_data), (n, p), unit = standardised(x, weights), x.shape, unit or weights.mean()
    points = data[list(XY)].to_numpy()
    hierarchy, variances = levels_of(np.unique(points, axis=0))[1:], []
    for knots in hierarchy:
        size = n / len(knots)
        signal = 4 * (3 * size * (1 / np.array(bw) - 1 / n)) ** (1 + smoothness)
        variances.append(signal / size / unit)
        if len(variances) > 1 and signal.max() < 0.4:
            break
    places = points if at is None else np.vstack([points, at])
    prior, basis, below = in_time, np.eye(len(places)), places
    for knots, variance in zip(hierarchy[len(variances) - 1 :: -1], variances[::-1], strict=True):
        basis, below = basis @ links(below, knots), knots
        prior = prior + variance[:, None, None] * (basis @ basis.T)

    cross = prior[:, :, :n] * z.T[:, None]
    total = np.diag(1 / weights) + np.einsum("ij,jik->ik", z, cross[:, :n])
    inverse = np.linalg.inv(total)
    overall = np.linalg.solve(z.T @ inverse @ z, z.T @ inverse)
    residual = inverse - inverse @ z @ overall
    maps = overall[:, None] + cross @ residual
    errors = np.einsum("jik,kl,mil->ijm", maps, total, maps, optimize=True)
    shared = np.einsum("jik,mik->ijm", maps, cross)
    errors += np.einsum("jii,jm->ijm", prior, np.eye(p)) - shared - shared.mT
    wanted, y = slice(0 if at is None else n, None), data["y"].to_numpy()
    logs = np.linalg.slogdet(total)[1] + np.linalg.slogdet(z.T @ inverse @ z)[1]
    return Dense(
        np.einsum("jm,mik->jik", to_data, maps)[:, wanted],
        np.einsum("ijj->ij", to_data @ errors @ to_data.T)[wanted],
        np.einsum("ij,jii->j", z, maps[:, :n]),
        logs + (n - p) * np.log(y @ residual @ y),
    )
