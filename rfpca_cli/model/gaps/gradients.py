"""Conjugate gradients on a Kronecker product restricted to some cells, for many items at once."""

from typing import NamedTuple

import numpy as np

from rfpca_cli.arrays import Bools, Floats


class Solve(NamedTuple):
    solution: Floats
    strides: Floats  # (steps, n); 0 once an item has converged
    carries: Floats


def conjugate_gradients(left: Floats, right: Floats, cells: Bools, targets: Floats, steps: int) -> Solve:
    """For each item, the X that is zero off `cells` and has left X right = target on them."""
    inside = cells.astype(targets.dtype)
    remainder = targets * inside
    direction, solution = remainder.copy(), np.zeros_like(remainder)
    size = _inner(remainder, remainder)
    enough = size * 1e-11
    strides, carries = [], []
    for _ in range(steps):
        going = size > enough
        if not going.any():
            break
        image = left @ direction @ right
        image *= inside
        stride = np.divide(size, _inner(direction, image), out=np.zeros_like(size), where=going)
        solution += stride[:, None, None] * direction
        remainder -= stride[:, None, None] * image
        previous, size = size, _inner(remainder, remainder)
        carry = np.divide(size, previous, out=np.zeros_like(size), where=going)
        direction *= carry[:, None, None]
        direction += remainder
        strides.append(stride)
        carries.append(carry)
    return Solve(solution, np.array(strides), np.array(carries))


def estimate_log_det(left: Floats, right: Floats, cells: Bools, random: np.random.Generator, steps: int) -> float:
    """The summed log determinants of the restricted products, by Lanczos quadrature on one random probe each."""
    probes = random.choice([-1.0, 1.0], cells.shape).astype(left.dtype)
    _, all_strides, all_carries = conjugate_gradients(left, right, cells, probes, steps)
    total = 0.0
    for strides, carries, size in zip(all_strides.T, all_carries.T, cells.sum(axis=(1, 2)), strict=True):
        taken = strides[strides > 0].astype(np.float64)
        carried = carries[: len(taken) - 1]
        diagonal = 1 / taken + np.append(0, carried / taken[:-1])
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(np.sqrt(carried) / taken[:-1], -1))
        total += size * (vectors[0] ** 2 @ np.log(values))
    return float(total)


def _inner(first: Floats, second: Floats) -> Floats:
    products: Floats = np.vecdot(first.reshape(len(first), -1), second.reshape(len(second), -1))
    return products
