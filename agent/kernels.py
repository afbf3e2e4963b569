"""Compiled loops for big shards. dladmm.py, dadmm.py and the cost modules are the definition; tests hold these to them.

`shape` is a tuple with an entry per coordinate. Its length is part of its type, so each number of
coordinates gets its own machine code, with the loops over coordinates unrolled.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from ..protocol.messages import Array, Index

F = TypeVar("F", bound=Callable[..., Any])
Shape = tuple[int, ...]

LOSS_CODES = {"logistic": 0, "least-squares": 1, "huber": 2, "poisson": 3, "log-utility": 4}
LINK_CODES = {"squared": 0, "interference": 1, "huber": 2, "norm": 3, "absolute": 4, "consensus": 5}

# Samples are worked on in blocks that stay in the first-level cache, whatever nodes they belong to.
_BLOCK = 512


def _kernel(function: F) -> F:
    # Fused multiply-adds only: sums keep their order, and infinities their meaning.
    options = {"fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to keep a cache
        return cast(F, numba.njit(**options)(function))


def _inline(function: F) -> F:
    return cast(F, numba.njit(inline="always")(function))


@_inline
def _row(array: Array, row: int) -> int:
    """An array whose rows are all alike is passed as its first row."""
    return row if len(array) > 1 else 0


@_inline
def _exp_of_negative(a: float) -> float:
    """exp(−a) for a ≥ 0, to rounding. Unlike a library call, it can be vectorized."""
    a = 700.0 if a > 700.0 else a
    shifted = 6755399441055744.0 - a * 1.4426950408889634  # the low bits now hold the nearest whole power of two
    k = shifted - 6755399441055744.0
    r = (-a - k * 0.6931471803691238) - k * 1.9082149292705877e-10
    series = 1.0 / 6227020800.0
    for factorial in (479001600.0, 39916800.0, 3628800.0, 362880.0, 40320.0, 5040.0, 720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0):
        series = series * r + 1.0 / factorial
    return series * float(np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64))


@_kernel
def _losses(code: int, delta: float, s: Array, t: Array, slope: Array, bend: Array) -> float:
    """Fills in the derivatives for a block of scores, and returns the sum of its values."""
    total = 0.0
    if code == 0:
        for i in range(len(s)):
            margin = t[i] * s[i]
            odds = _exp_of_negative(abs(margin))
            share = 1.0 / (1.0 + odds)
            slope[i] = -t[i] * share * (odds if margin > 0 else 1.0)
            bend[i] = odds * share * share
            s[i] = margin
        # One logarithm for the block: its factors lie between 1/2 and 1, so the product cannot underflow.
        product = 1.0
        for i in range(len(s)):
            product *= max(abs(slope[i]), 1.0 - abs(slope[i]))
            total -= min(s[i], 0.0)
        return total - math.log(product)
    for i in range(len(s)):
        if code == 3:
            bend[i] = math.exp(s[i])
            slope[i] = bend[i] - t[i]
            total += bend[i] - t[i] * s[i]
        elif code == 4:
            inside = 1.0 + s[i] if s[i] > -1.0 else np.nan
            slope[i], bend[i] = (-t[i] / inside, t[i] / inside**2) if t[i] > 0 else (0.0, 0.0)
            total -= t[i] * math.log(inside) if t[i] > 0 else 0.0
        else:
            r = s[i] - t[i]
            inner = r if code == 1 else min(max(r, -delta), delta)
            slope[i], bend[i] = 2.0 * inner, 2.0 if inner == r else 0.0
            total += inner * (2.0 * r - inner)
    return total


@_kernel
def node_derivatives(
    shape: Shape, code: int, delta: float, u: Array, t: Array, bounds: Index, x: Array, gradient: Array, hessian: Array
) -> float:
    """Adds the losses' gradients to `gradient`, and returns their total value.

    `hessian` gets the Hessians if it has p rows for each node, their diagonals if it has one, and else nothing.
    """
    p, total, first = len(shape), 0.0, 0
    scores, slope, bend = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(t), _BLOCK):
        stop = min(start + _BLOCK, len(t))
        while bounds[first + 1] <= start:
            first += 1
        last = first
        while last < len(x) and bounds[last] < stop:
            rows = u[max(start, bounds[last]) : min(stop, bounds[last + 1])]
            into, here = scores[max(start, bounds[last]) - start :], x[last]
            for i in range(len(rows)):
                score = 0.0
                for k in range(p):
                    score += rows[i, k] * here[k]
                into[i] = score
            last += 1
        total += _losses(code, delta, scores[: stop - start], t[start:stop], slope, bend)
        for node in range(first, last):
            low = max(start, bounds[node])
            rows, slopes, bends = u[low : min(stop, bounds[node + 1])], slope[low - start :], bend[low - start :]
            for k in range(p):
                added = gradient[node, k]
                for i in range(len(rows)):
                    added += slopes[i] * rows[i, k]
                gradient[node, k] = added
            for j in range(hessian.shape[1]):
                for k in range(p):
                    other, added = j if hessian.shape[1] > 1 else k, hessian[node, j, k]
                    for i in range(len(rows)):
                        added += bends[i] * rows[i, other] * rows[i, k]
                    hessian[node, j, k] = added
    return total


@_kernel
def invert(shape: Shape, matrices: Array) -> None:
    """In place, by Gauss-Jordan elimination. Positive definite matrices need no pivoting."""
    p = len(shape)
    for a in matrices:
        for k in range(p):
            pivot, a[k, k] = 1.0 / a[k, k], 1.0
            for j in range(p):
                a[k, j] *= pivot
            for i in range(p):
                if i != k:
                    factor, a[i, k] = a[i, k], 0.0
                    for j in range(p):
                        a[i, j] -= factor * a[k, j]


@_kernel
def gather_pulls(
    shape: Shape, bounds: Index, rho: Array, node_rho: Array, y: Array, lam: Array, z_in: Array, mu_in: Array, f_slope: Array, target: Array
) -> float:
    """Fills in `Algorithm.x_target`, and returns the x part of the squared dual residual, which reads the same rows."""
    p, dual = len(shape), 0.0
    for i in range(len(y)):
        for k in range(p):
            drawn = multipliers = 0.0
            for e in range(bounds[i], bounds[i + 1]):
                drawn += rho[_row(rho, e), k] * z_in[e, k]
                multipliers += mu_in[e, k]
            target[i, k] = node_rho[i, k] * y[i, k] - lam[i, k] + (drawn - multipliers)
            dual += (f_slope[i, k] + lam[i, k] + multipliers) ** 2
    return dual


@_kernel
def linearized_x(
    shape: Shape, x: Array, target: Array, pull: Array, gradient: Array, inverse: Array, new: Array, bearable: Array
) -> None:
    """DLADMM's x with a matrix for c. `bearable` is the most that step·∇f(new) may be without damping."""
    p = len(shape)
    force = np.empty(p)
    for i in range(len(x)):
        for k in range(p):
            force[k] = target[i, k] - pull[i, k] * x[i, k] - gradient[i, k]
        most = 0.0
        for k in range(p):
            step = 0.0
            for j in range(p):
                step += inverse[i, k, j] * force[j]
            new[i, k] = x[i, k] + step
            most += step * (gradient[i, k] + 1.7 * force[k] - 1.5 * pull[i, k] * step)
        bearable[i] = most


@_inline
def _secant(code: int, w: float, delta: float, squared_length: float) -> float:
    return 2.0 * w * (delta / max(math.sqrt(squared_length), delta) if code == 2 else 1.0)


@_inline
def _penalty(code: int, delta: float, squared_length: float) -> float:
    if code != 2 or squared_length <= delta**2:
        return squared_length
    return delta * (2.0 * math.sqrt(squared_length) - delta)


@_kernel
def linearized_yz_and_duals(
    shape: Shape,
    code: int,
    delta: float,
    bounds: Index,
    w: Array,
    constants: tuple[Array, Array, Array, Array],
    nodes: tuple[Array, Array, Array, Array],
    links: tuple[Array, Array, Array],
) -> tuple[float, float, float, float, float]:
    """DLADMM's y, z, λ and μ in place, in one pass over the links.

    Returns the link costs, and these squared: the primal residual, the dual residual in y and z, ‖x_j‖ and ‖(λ, μ)‖.
    """
    p, sign = len(shape), -1.0 if code == 1 else 1.0
    rho, node_rho, z_c, y_c = constants
    x, y, lam, y_slope = nodes
    x_in, z, mu = links
    cost = primal = dual = size = force = 0.0
    old = np.empty(p)
    for i in range(len(x)):
        for k in range(p):
            old[k], c = y[i, k], y_c[_row(y_c, i), 0]
            y[i, k] = (c * old[k] - y_slope[i, k] + lam[i, k] + node_rho[i, k] * x[i, k]) / (c + node_rho[i, k])
            lam[i, k] += node_rho[i, k] * (x[i, k] - y[i, k])
            y_slope[i, k] = 0.0
        for e in range(bounds[i], bounds[i + 1]):
            r, c, weight = _row(rho, e), z_c[_row(z_c, e), 0], w[_row(w, e), 0]
            before = after = apart = gaps = sizes = forces = left = 0.0
            if code == 2:
                for k in range(p):
                    before += (old[k] - z[e, k]) ** 2
            theta = _secant(code, weight, delta, before)
            for k in range(p):
                slope = -sign * theta * (old[k] - sign * z[e, k])
                z[e, k] = (c * z[e, k] - slope + mu[e, k] + rho[r, k] * x_in[e, k]) / (c + rho[r, k])
                mu[e, k] += rho[r, k] * (x_in[e, k] - z[e, k])
                after += (y[i, k] - z[e, k]) ** 2
                apart += (x[i, k] - sign * x_in[e, k]) ** 2
                gaps += (x_in[e, k] - z[e, k]) ** 2
                sizes += x_in[e, k] ** 2
                forces += mu[e, k] ** 2
            theta = _secant(code, weight, delta, after)
            for k in range(p):
                slope = theta * (y[i, k] - sign * z[e, k])
                y_slope[i, k] += slope
                left += (sign * slope + mu[e, k]) ** 2
            cost += weight * _penalty(code, delta, apart)
            primal, dual, size, force = primal + gaps, dual + left, size + sizes, force + forces
        for k in range(p):
            primal += (x[i, k] - y[i, k]) ** 2
            dual += (y_slope[i, k] - lam[i, k]) ** 2
            force += lam[i, k] ** 2
    return cost, primal, dual, size, force


@_inline
def _stiffness(shape: Shape, code: int, w: float, delta: float, d: Array, rho: Array, out: Array) -> None:
    """`Difference.stiffness` for one link."""
    p = len(shape)
    force, length = (2.0 * w * delta, delta) if code == 2 else (w, 0.0)
    force = max(force, 1e-100)
    for _ in range(50 if code == 2 or code == 3 else 0):
        size = rate = 0.0
        for k in range(p):
            give = 1.0 / (rho[k] * length + force)
            part = (rho[k] * d[k] * give) ** 2
            size, rate = size + part, rate + part * rho[k] * give
        if not math.sqrt(size) > 1.0 + 1e-14:
            break
        length += (math.sqrt(size) - 1.0) * (size / rate)
    for k in range(p):
        if code <= 1:
            out[k] = rho[k] * 2.0 * w / (rho[k] + 2.0 * w)
        elif code <= 3:
            out[k] = rho[k] * force / (rho[k] * length + force)
        elif code == 4:
            out[k] = w / abs(d[k]) if w < rho[k] * abs(d[k]) else rho[k]
        else:
            out[k] = rho[k] if w > 0 else 0.0


@_kernel
def exact_yz(
    shape: Shape,
    code: int,
    delta: float,
    slack: float,
    bounds: Index,
    w: Array,
    constants: tuple[Array, Array],
    centres: tuple[Array, Array],
    start: Array,
    results: tuple[Array, Array, Array],
) -> None:
    """DADMM's y, z and the links' slopes. Each node stops as soon as it is settled."""
    p, sign = len(shape), -1.0 if code == 1 else 1.0
    (rho, node_rho), (y_centre, z_centre), (y, z, slope) = constants, centres, results
    d, stiffness, move, inertia = np.empty(p), np.empty(p), np.empty(p), np.empty(p)
    for i in range(len(y)):
        rounding = 0.0
        for k in range(p):
            y[i, k] = start[i, k]
            rounding += 1e-28 * (y_centre[i, k] ** 2 + y[i, k] ** 2)
        for _ in range(5000):
            for k in range(p):
                move[k], inertia[k] = node_rho[i, k] * (y_centre[i, k] - y[i, k]), node_rho[i, k]
            for e in range(bounds[i], bounds[i + 1]):
                for k in range(p):
                    d[k] = y[i, k] - sign * z_centre[e, k]
                _stiffness(shape, code, w[_row(w, e), 0], delta, d, rho[_row(rho, e)], stiffness)
                for k in range(p):
                    slope[e, k] = stiffness[k] * d[k]
                    move[k] -= slope[e, k]
                    inertia[k] += stiffness[k]
            unsettled = moved = 0.0
            for k in range(p):
                move[k] /= inertia[k]
                unsettled, moved = unsettled + move[k] ** 2, moved + (y[i, k] - start[i, k]) ** 2
            if not unsettled > rounding + slack**2 * moved:
                break
            for k in range(p):
                y[i, k] += move[k]
        for e in range(bounds[i], bounds[i + 1]):
            for k in range(p):
                z[e, k] = z_centre[e, k] + sign * slope[e, k] / rho[_row(rho, e), k]


@_kernel
def sum_rows(shape: Shape, bounds: Index, rows: Array, totals: Array) -> None:
    for i in range(len(totals)):
        for k in range(len(shape)):
            total = 0.0
            for e in range(bounds[i], bounds[i + 1]):
                total += rows[e, k]
            totals[i, k] = total
