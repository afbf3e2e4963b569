"""`auto`: which algorithm, and which ρ. docs/auto.md explains the rules.

Every choice is made at a fixed iteration, from sums over the whole network, and is rounded to a
coarse grid. So neither the number of processes nor the spacing of barriers changes it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..protocol.messages import Array, Probe, Tuning
from ..scenarios.errors import InputError
from ..scenarios.problem import Model
from ..scenarios.settings import Settings
from .history import History
from .stopping import iterations_left

import os
def P(name, default): return float(os.environ.get(name, default))

# Above this many coordinates, a matrix per node costs more than it saves.
_MOST_FOR_MATRICES = 50


@dataclass(frozen=True)
class LinkScales:
    """Per edge, for its stiffer direction: a Lipschitz constant, and its share of the common ρ."""

    lipschitz: Array
    share: Array

    @classmethod
    def of(cls, model: Model) -> "LinkScales":
        def by_edge(values: Array) -> Array:
            largest = np.zeros(len(model.graph.edges))
            np.maximum.at(largest, model.graph.links.edge, values)
            return largest

        weights = model.link_weights
        lipschitz = by_edge(weights * np.where(weights > 0, model.per_link(lambda cost: cost.lipschitz), 0.0))
        # A constraint has no weight to speak of.
        weighted = by_edge(weights * model.per_link(lambda cost: cost.name != "consensus"))
        return cls(lipschitz, np.where(weighted > 0, np.sqrt(weighted / _typical(weighted)), 1.0))


def _typical(values: Array) -> float:
    """The geometric mean of the positive values."""
    positive = values[values > 0]
    return float(np.exp(np.log(positive).mean())) if len(positive) else 1.0


def _rounded(values: Array) -> list[float]:
    # Offset, so that round numbers in a problem never fall on a boundary.
    rounded: list[float] = np.exp2(np.floor(4.0 * np.log2(values) + 0.4871) / 4.0).tolist()
    return rounded


def choose_algorithm(model: Model, settings: Settings) -> str:
    """Refuses settings that the costs do not allow."""
    wants_dladmm = {
        "algorithm = dladmm": settings.algorithm == "dladmm",
        "exchange = fused": settings.exchange == "fused",
    }
    for what in [what for what, asked in wants_dladmm.items() if asked]:
        if model.rough:
            raise InputError(
                f"{what} needs smooth costs, but {model.rough[0]} has no gradient; leave it out to use dadmm"
            )
        if settings.algorithm == "dadmm":
            raise InputError(f"{what} works only with dladmm, not with algorithm = dadmm")
    unknown = [cost.name for cost in model.link_costs if cost.lipschitz == np.inf]
    if settings.exchange == "fused" and settings.c == "auto" and unknown and len(model.graph.edges):
        raise InputError(f"exchange = fused cannot backtrack: give the link cost {unknown[0]} a lipschitz, or set c")
    return "dadmm" if model.rough or settings.algorithm == "dadmm" else "dladmm"


def next_retune(iteration: int) -> int:
    """5, 10, 20, 30, 40, 60, 80, 120, 160, …: ever more rarely, so that ADMM's own convergence takes over."""
    if iteration < 10:
        return 5 if iteration < 5 else 10
    gap = 10 << max(0, (iteration // 20).bit_length() - 1)
    return (iteration // gap + 1) * gap


class Tuner:
    def __init__(self, model: Model, settings: Settings) -> None:
        self._model, self._settings = model, settings
        self.algorithm = choose_algorithm(model, settings)
        self.scales = LinkScales.of(model)
        self.adaptive = settings.rho == "auto" or (settings.c == "auto" and self.algorithm == "dladmm")
        # A user's prox takes a single step size.
        self._isotropic = any(cost.offers("prox") for cost in (*model.node_costs, *model.link_costs))

    def curvature(self, probe: Array) -> Array:
        """The mean node's, by coordinate."""
        total = np.nan_to_num(probe[Probe.CURVATURE], posinf=0.0) / len(self._model.graph.names)
        typical = _typical(total)
        return np.full_like(total, typical) if self._isotropic else np.where(total > 0, total, typical)

    def force_floor(self, probe: Array) -> float:
        return 1e-3 * _rounded(np.array([_typical(self.curvature(probe))]))[0]

    def first(self, probe: Array) -> Tuning:
        model, settings = self._model, self._settings
        curvature = self.curvature(probe)
        per_link = curvature / max(1.0, 2 * len(model.graph.edges) / len(model.graph.names))
        stiffness = _typical(self.scales.lipschitz) / 2
        level = P("L0", 0.25) * np.sqrt(per_link * (stiffness if stiffness < np.inf else per_link * P("NS", 4)))
        kinked = any(not cost.smooth for cost in model.node_costs)
        return Tuning(
            algorithm=self.algorithm,
            rho=None if isinstance(settings.rho, str) else settings.rho,
            c=None if isinstance(settings.c, str) else settings.c,
            level=_rounded(level),
            ceiling=P("CL", 0.25) if self.algorithm == "dladmm" else P("CD", 1.0),
            floor=_rounded((1e-4 if kinked else 1e-7) * curvature),
            diagonal=model.dimension > _MOST_FOR_MATRICES or any(cost.restricted for cost in model.node_costs),
        )

    def next(self, tuning: Tuning, probe: Array, history: History) -> Tuning:
        settings = self._settings
        if history.residuals(len(history) - 1)[0] < 1e-11:
            return tuning  # what is left to measure is rounding
        free = (settings.algorithm, settings.rho, settings.c, settings.exchange) == ("auto", "auto", "auto", "phases")
        if free and tuning.algorithm == "dladmm" and len(history) >= P("HO", 60):
            if iterations_left(history, settings.tolerance) > P("HL", 1000):
                tuning = replace(tuning, algorithm="dadmm", ceiling=P("CD", 1.0))
        primal, dual = probe[[Probe.PRIMAL_TRAVEL, Probe.DUAL_TRAVEL]]
        if self._isotropic:
            primal, dual = (np.full_like(travel, travel.sum()) for travel in (primal, dual))
        if not primal.sum() + dual.sum() > 0:
            return tuning
        mix = P("MIX", 1e-3) * (primal.mean() + dual.mean())
        factor = (P("BIAS", 1.0) * np.sqrt((dual + mix) / (primal + mix))) ** P("POW", 0.5)
        level = np.array(tuning.level) * np.clip(factor, 1 / P("CLIP", 4), P("CLIP", 4))
        top = (tuning.ceiling * self.scales.lipschitz / self.scales.share).max(initial=0.0)
        return replace(tuning, level=_rounded(np.maximum(np.minimum(level, 1.2 * top), tuning.floor)))
