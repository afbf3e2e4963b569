"""Big problems: against centralized solvers, on two processes against one, and up to a million nodes."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from typing import Any

import cvxpy
import numpy as np
from cases import big_lasso, big_logistic
from measure import command, scenario
from oracle import Case, distance, state
from peers import lbfgs

import netcost


def _timed(case: Case, good: Any, **settings: Any) -> tuple[float, float, int]:
    """Solve time, whole time and iterations of the shortest run, in steps of five, whose result is good enough."""
    problem = case.problem()
    high = netcost.solve(problem, tolerance=1e-8, **settings).iterations // 5  # which also fills the compiler's cache
    low = 0
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if good(netcost.solve(problem, iterations=5 * middle, **settings)) else (middle, high)
    times = []
    for _ in range(3):
        began = time.perf_counter()
        result = netcost.solve(problem, iterations=5 * high, **settings)
        times.append((result.solve_seconds, time.perf_counter() - began))
        assert good(result)
    solve, whole = np.median(times, axis=0)
    return float(solve), float(whole), 5 * high


def _clarabel(case: Case) -> tuple[float, float, float, Any]:
    began = time.perf_counter()
    problem, x = state(case)
    problem.solve(cvxpy.CLARABEL)
    return problem.solver_stats.solve_time, time.perf_counter() - began, problem.value, x.value


def _against_clarabel(theirs: tuple[float, float], ours: tuple[float, float, int], target: int) -> Iterator[str]:
    yield f"CVXPY {theirs[0]:.2f} s solving, {theirs[1]:.2f} s in all"
    yield f"netcost {ours[0]:.3f} s solving, {ours[1]:.3f} s in all, {ours[2]} iterations"
    solving, whole = theirs[0] / ours[0], theirs[1] / ours[1]
    yield f"CVXPY / netcost = {solving:.1f} solving, {whole:.1f} in all (target: at least {target})"


def logistic_1000() -> Iterator[str]:
    case = big_logistic(1000)
    best = lbfgs(case)[2]
    solving, whole, _, x = _clarabel(case)
    assert distance(x, best) < 1e-4
    for settings in ({"processes": 0}, {"processes": 0, "accelerate": True}):
        yield f"with {settings}:"
        ours = _timed(case, lambda result: distance(result.array, best) <= 1e-6, **settings)
        yield from _against_clarabel((solving, whole), ours, 100)
    yield f"L-BFGS-B {lbfgs(case, best)[0]:.3f} s"


def lasso() -> Iterator[str]:
    case = big_lasso(100)
    solving, whole, best, _ = _clarabel(case)
    ours = _timed(case, lambda result: abs(result.objective - best) <= 1e-4 * best, processes=2)
    yield from _against_clarabel((solving, whole), ours, 3)


def against_lbfgs() -> Iterator[str]:
    for nodes in (20_000, 100_000):
        case = big_logistic(nodes)
        # L-BFGS-B cannot get much below 1e-7, so it vouches for a tighter solution, which both then aim at.
        best = netcost.solve(case.problem(), processes=2, accelerate=True, tolerance=1e-10).array
        turns = [lbfgs(case, best) for _ in range(3)]
        assert distance(turns[0][2], best) <= 1e-6
        theirs = median(seconds for seconds, _, _ in turns)
        solving, whole, iterations = _timed(
            case, lambda result, best=best: distance(result.array, best) <= 1e-6, processes=2, accelerate=True
        )
        yield (
            f"{nodes:,} nodes: L-BFGS-B {theirs:.2f} s ({turns[0][1]} evaluations); netcost {solving:.2f} s solving, "
            f"{whole:.2f} s in all ({iterations} iterations); L-BFGS-B / netcost = {theirs / solving:.2f} solving, "
            f"{theirs / whole:.2f} in all (target: at least 1)"
        )


def two_processes() -> Iterator[str]:
    """Many of a small world's links cross between two processes; hardly any of a grid's do.

    Two whole runs side by side show the most that this machine's second core can give.
    """
    for name, graph in (("small world", "graph.seed=0"), ("grid", 'graph={kind="grid", rows=250, columns=400}')):
        with scenario(100_000, 5, 20) as path, ThreadPoolExecutor(2) as pool:
            command(path, "--iterations", 1)  # fills the compiler's cache
            run = partial(command, path, "--set", graph, "--processes")
            turns = [(run(1), run(2), *pool.map(run, (1, 1))) for _ in range(3)]
        assert distance(turns[0][0].x, turns[0][1].x) < 1e-10
        one, two, *side_by_side = 1e3 * np.array([[measured.per_iteration for measured in turn] for turn in turns]).T
        wholes = [median(turn[k].whole_seconds for turn in turns) for k in (0, 1)]
        yield f"{name}, {turns[0][0].result['iterations']} iterations: whole {wholes[0]:.1f} and {wholes[1]:.1f} s"
        yield f"  one process {median(one):.1f} ms, two {median(two):.1f} ms an iteration"
        ceiling = median(2 * one / np.max(side_by_side, axis=0))
        yield f"  ratio {median(one / two):.2f} (target: at least 1.6); the second core gives at most {ceiling:.2f}"


def million() -> Iterator[str]:
    runs = []
    for nodes in (100_000, 1_000_000):
        with scenario(nodes, 5, 20) as path:
            flags = ("--iterations", 60, "--processes", 2)
            timed, peak = command(path, *flags), command(path, *flags, memory=True).peak_bytes
        # Features and targets; x, y and λ; and z and μ on four links a node.
        needed = 8 * nodes * (20 * 6 + 3 * 5 + 2 * 4 * 5)
        runs.append((timed.per_iteration, peak))
        yield (
            f"{nodes:,} nodes: {1e3 * timed.per_iteration:.0f} ms per iteration, "
            f"whole command {timed.whole_seconds:.1f} s; "
            f"peak {peak / 1e9:.2f} GB = {peak / needed:.2f} times data and state (target: at most 3)"
        )
    yield f"growth: time {runs[1][0] / runs[0][0]:.1f}, memory {runs[1][1] / runs[0][1]:.1f} (target: at most 12)"
