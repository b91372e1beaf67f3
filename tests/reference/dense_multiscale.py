"""Dense versions of both multiscale models, written from docs/multiscale.md."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from reference.plain import KERNELS, XY, kernel_weights


class Dense(NamedTuple):
    operators: np.ndarray  # (terms, places, rows): coefficients in the data's units, from y.
    variances: np.ndarray  # (places, terms), at dispersion 1.
    traces: np.ndarray
    deviance: float = np.nan  # -2 times the restricted log-likelihood, less a constant.
    projection: np.ndarray = None  # P, so that a part with covariance K is estimated as K P y.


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


def own_axes(points):
    """Return the principal axes, each pointing the way that the package's arbitrary rule picks."""
    centred = points - points.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    unit = centred / np.sqrt(np.mean(centred**2) * 2)
    options = [axes * [a, b] for a in (1, -1) for b in (1, -1)]
    return max(options, key=lambda each: np.tanh(unit @ each @ [1, 0.6] + 0.3).mean())


def levels_of(points):
    groups, levels, axes = [points], [], own_axes(points)
    for _ in range(int(np.log2(len(points))) + 1):
        levels.append(np.array([group.mean(axis=0) for group in groups]))
        edges, halves = np.arange(2 * len(groups) + 1) * len(points) // (2 * len(groups)), []
        for group, left in zip(groups, np.diff(edges)[::2], strict=True):
            turned = group @ axes
            ordered = group[np.argsort(turned[:, turned.var(axis=0).argmax()])]
            halves += [ordered[:left], ordered[left:]]
        groups = halves
    return [levels[0], *[*levels, np.vstack(groups)][:1:-2][::-1]]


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


def carried(points, places, knots, counts):
    """Return new points' weights on the last level's knots, and each level's share that is lost."""
    out, lost = links(points, knots), np.zeros((len(points), len(counts)))
    for row, own, point in zip(out, lost, points, strict=True):
        distances = np.sort(cdist([point], knots)[0])
        radius = distances[8] if len(knots) > 8 else 1.1 * distances.max()
        step = np.clip((cdist([point], places).min() / radius - 0.15) / 0.3, 0, 1)
        fade, smooth = 3 * step**2 - 2 * step**3, np.full(len(knots), 1 / len(knots))
        for level, count in enumerate(counts):
            edges = np.arange(count + 1) * len(knots) // count
            means = np.repeat(np.diag(1 / np.diff(edges)), np.diff(edges), axis=1)
            centres = means @ knots
            away = cdist([point], centres)[0]
            u = np.minimum(away / (1.7 * np.sort(cdist(centres, centres))[:, min(8, count - 1)]), 1)
            taper = np.maximum(1 - (away / np.sort(away)[24]) ** 4, 0) if count > 24 else 1
            bumps = (1 - u) ** 4 * (1 + 4 * u) * taper
            lacking = max(1 - bumps.sum() / 3, 0)
            smooth += (1 - lacking**3) * (bumps @ means / (bumps.sum() + 1e-300) - smooth)
            own[level] = fade
            own[: level + 1] *= lacking
        row += fade * (smooth - row)
    return out, 1 - (1 - lost) ** 2


def curve_covariance(x, weights, knots=10):
    """Return that of a natural spline with its penalty as prior, less a line; its mean is 1."""
    at = np.quantile(np.unique(x), np.linspace(0, 1, knots))
    spline, (nodes, shares) = CubicSpline(at, np.eye(knots), bc_type="natural"), leggauss(2)
    halves = np.diff(at)[:, None] / 2
    bends = spline((at[:-1, None] + halves * (1 + nodes)).ravel(), 2)
    penalty = bends.T * (halves * shares).ravel() @ bends
    line = np.column_stack([np.ones(len(x)), x])
    basis = spline(x) - line @ np.linalg.solve(
        line.T * weights @ line, line.T * weights @ spline(x)
    )
    covariance = basis @ np.linalg.pinv(penalty, 1e-11, hermitian=True) @ basis.T
    return covariance / np.average(np.diag(covariance), weights=weights)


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


def pooled(data, x, bw, smoothness, weights, at=None, unit=None, in_time=0, further=0, scaled=None):
    """Kriging, under the covariance that the multiresolution basis gives each column.

    `further` is the covariance of the rows from curves and random effects.
    """
    (z, to_data), (n, p), unit = scaled or standardised(x, weights), x.shape, unit or weights.mean()
    points = data[list(XY)].to_numpy()
    hierarchy, variances = levels_of(np.unique(points, axis=0))[1:], []
    for knots in hierarchy:
        size = n / len(knots)
        signal = 4 * (3 * size * (1 / np.array(bw) - 1 / n)) ** (1 + smoothness)
        variances.append(signal / size / unit)
        if len(variances) > 1 and signal.max() < 0.4:
            break
    below, hierarchy = hierarchy[len(variances) - 1], hierarchy[: len(variances)]
    basis, prior = links(points, below), in_time
    if at is not None:
        new, lost = carried(at, points, below, list(map(len, hierarchy)))
        unseen = np.vstack([np.zeros((n, p)), 0.15 * lost @ np.array(variances)])
        basis, prior = np.vstack([basis, new]), unseen.T[:, :, None] * np.eye(len(unseen))
    for knots, variance in zip(hierarchy[::-1], variances[::-1], strict=True):
        if knots is not below:
            basis, below = basis @ links(below, knots), knots
        prior = prior + variance[:, None, None] * (basis @ basis.T)

    cross = prior[:, :, :n] * z.T[:, None]
    total = np.diag(1 / weights) + np.einsum("ij,jik->ik", z, cross[:, :n]) + further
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
        residual,
    )
