"""Coordinate descent, one scene at a time, written to be fast: single precision, the shorter of Y and a root of Σ̂,
and no rank-one update for a coordinate that stays at zero."""

import numba
import numpy as np
from scipy.linalg.blas import cgemv, cgerc


def roots(y: np.ndarray) -> np.ndarray:
    """[scenes, rank, pilot_length]: Rᴴ, with R Rᴴ = Σ̂."""
    root = y / np.float32(np.sqrt(y.shape[-1]))
    if root.shape[-1] > root.shape[-2]:
        root = np.linalg.cholesky(root @ root.conj().mT)
    return np.ascontiguousarray(root.conj().mT)


def with_numpy(y: np.ndarray, pilots: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """`orders` holds a permutation of the devices for each sweep."""
    columns, gamma = np.ascontiguousarray(pilots.T), np.zeros((len(y), pilots.shape[1]))
    for root, powers in zip(roots(y), gamma, strict=True):
        inverse, root = np.eye(len(pilots), dtype=np.complex64, order="F"), np.asfortranarray(root)
        for n in orders.ravel().tolist():
            filtered = cgemv(1, inverse, columns[n])
            heard = cgemv(1, root, filtered)
            a, q = float(np.vdot(columns[n], filtered).real), float(np.vdot(heard, heard).real)
            if change := max((q - a) / a**2, -powers[n]):
                powers[n] += change
                cgerc(-change / (1 + change * a), filtered, filtered, a=inverse, overwrite_a=True)
    return gamma


@numba.njit(fastmath=True, inline="always")
def _times(matrix: np.ndarray, vector: np.ndarray, result: np.ndarray) -> None:
    """Real and imaginary parts lie apart, on the first axis, so that the inner loop vectorises."""
    for i in range(matrix.shape[1]):
        real, imaginary = np.float32(0), np.float32(0)
        for j in range(matrix.shape[2]):
            real += matrix[0, i, j] * vector[0, j] - matrix[1, i, j] * vector[1, j]
            imaginary += matrix[0, i, j] * vector[1, j] + matrix[1, i, j] * vector[0, j]
        result[0, i], result[1, i] = real, imaginary


@numba.njit(fastmath=True, parallel=True)
def _descend(all_roots: np.ndarray, columns: np.ndarray, orders: np.ndarray) -> np.ndarray:
    length = columns.shape[2]
    gamma = np.zeros((len(all_roots), len(columns)), np.float32)
    for scene in numba.prange(len(all_roots)):
        root, inverse = all_roots[scene], np.zeros((2, length, length), np.float32)
        filtered, heard = np.empty((2, length), np.float32), np.empty((2, root.shape[1]), np.float32)
        for i in range(length):
            inverse[0, i, i] = 1
        for n in orders.ravel():
            pilot = columns[n]
            _times(inverse, pilot, filtered)
            _times(root, filtered, heard)
            a, q = np.float32(0), np.float32(0)
            for i in range(length):
                a += pilot[0, i] * filtered[0, i] + pilot[1, i] * filtered[1, i]
            for i in range(heard.shape[1]):
                q += heard[0, i] * heard[0, i] + heard[1, i] * heard[1, i]
            change = max((q - a) / (a * a), -gamma[scene, n])
            if change == 0:
                continue
            gamma[scene, n] += change
            weight = np.float32(change / (1 + change * a))
            for i in range(length):
                real, imaginary = weight * filtered[0, i], weight * filtered[1, i]
                for j in range(length):
                    inverse[0, i, j] -= real * filtered[0, j] + imaginary * filtered[1, j]
                for j in range(length):
                    inverse[1, i, j] -= imaginary * filtered[0, j] - real * filtered[1, j]
    return gamma


def _apart(values: np.ndarray) -> np.ndarray:
    """Rows are padded with zeros to a multiple of 16, so that no vector loop has a scalar tail."""
    parts = np.stack([values.real, values.imag], 1)
    return np.pad(parts, [(0, 0)] * (parts.ndim - 1) + [(0, -parts.shape[-1] % 16)])


def with_numba(y: np.ndarray, pilots: np.ndarray, orders: np.ndarray) -> np.ndarray:
    return _descend(_apart(roots(y)), np.ascontiguousarray(_apart(pilots.T)), orders)
