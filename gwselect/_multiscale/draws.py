"""Pseudo-random numbers that are fixed by a key, and the same in every version of NumPy."""

import numpy as np
from scipy.special import ndtri

from gwselect._arrays import Floats, Indices

Key = tuple[int, ...]


def random_signs(shape: tuple[int, ...], *key: int) -> Floats:
    """Return ±1. A longer first axis starts with the same values."""
    count = int(np.prod(shape))
    words = np.random.PCG64(key).random_raw(count // 64 + 1).astype("<u8")
    return np.array([-1.0, 1.0])[np.unpackbits(words.view(np.uint8), count=count)].reshape(shape)


def orthogonal_signs(rows: int, columns: Indices) -> Floats:
    """Return some columns of a Hadamard matrix, with a random sign for each of its first rows.

    Over the first 2ʲ columns, rows fewer than 2ʲ apart are orthogonal.
    """
    odd = np.bitwise_count(np.arange(rows)[:, None] & columns) % 2
    return np.where(odd, -1.0, 1.0) * random_signs((rows, 1), 6)


def random_uniform(shape: tuple[int, ...], *key: int) -> Floats:
    """Return numbers between −½ and ½. A longer first axis starts with the same values."""
    return np.random.PCG64(key).random_raw(shape) / 2.0**64 - 0.5


def random_normal(shape: tuple[int, ...], *key: int) -> Floats:
    """Return standard normal numbers. A longer first axis starts with the same values."""
    return ndtri((np.random.PCG64(key).random_raw(shape) // 2**12 + 0.5) / 2.0**52)
