"""A centralized L-BFGS-B for logistic nodes and squared links, vectorized as well as we know how."""

import time
from typing import Any

import numpy as np
from oracle import Case, distance
from scipy import optimize


def lbfgs(case: Case, best: Any = None, error: float = 1e-6) -> tuple[float, int, Any]:
    """Seconds, evaluations and x: until within `error` of `best` or, with no `best`, as far as it can go.

    Every node must have the same number of samples, which lets it use batched matrix products.
    """
    n, p = case.shape
    signed = (case.features * case.targets[:, None]).reshape(n, -1, p)
    incidence = case.incidence()
    laplacian = (incidence.T * (4 * case.link_cost.weight * case.edges[:, 2]) @ incidence).tocsr()
    calls, checking, latest = 0, 0.0, np.zeros((n, p))

    def evaluate(flat: Any) -> tuple[float, Any]:
        nonlocal calls
        calls += 1
        x = flat.reshape(n, p)
        margins = (signed @ x[:, :, None])[:, :, 0]
        grown = 1 + np.exp(-margins)
        pull = laplacian @ x
        gradient = ((1 / grown - 1)[:, None, :] @ signed)[:, 0] + pull
        return np.log(grown).sum() + np.vdot(x, pull) / 2, gradient.ravel()

    def watch(flat: Any) -> None:
        nonlocal checking, latest
        began, latest = time.perf_counter(), flat.reshape(n, p)
        near = best is not None and distance(latest, best) <= error
        checking += time.perf_counter() - began
        if near:
            raise StopIteration

    began = time.perf_counter()
    limits = {"ftol": 0, "gtol": 0, "maxiter": 2000}
    optimize.minimize(evaluate, np.zeros(n * p), jac=True, method="L-BFGS-B", callback=watch, options=limits)
    return time.perf_counter() - began - checking, calls, latest
