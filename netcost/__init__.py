"""Minimize node costs plus link costs over a graph, with distributed ADMM.

result = netcost.solve(netcost.load("scenario.toml"))
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .agent.costs import LinkCost as LinkCost
    from .agent.costs import NodeCost as NodeCost
    from .api import load as load
    from .api import solve as solve
    from .checking import check as check
    from .coordinator.outcome import Status as Status
    from .prediction import Prediction as Prediction
    from .prediction import predict as predict
    from .result import Result as Result
    from .resuming import resume as resume
    from .scenarios.errors import InputError as InputError
    from .scenarios.errors import InputWarning as InputWarning
    from .scenarios.problem import Problem as Problem
    from .sweeping import Sweep as Sweep
    from .sweeping import Trial as Trial
    from .sweeping import sweep as sweep

__version__ = "0.1.0"

# Loaded on first use: node processes import this package too, and need none of it.
_HOMES = {
    "InputError": "scenarios.errors",
    "InputWarning": "scenarios.errors",
    "LinkCost": "agent.costs",
    "NodeCost": "agent.costs",
    "Prediction": "prediction",
    "Problem": "scenarios.problem",
    "Result": "result",
    "Status": "coordinator.outcome",
    "Sweep": "sweeping",
    "Trial": "sweeping",
    "check": "checking",
    "load": "api",
    "predict": "prediction",
    "resume": "resuming",
    "solve": "api",
    "sweep": "sweeping",
}

if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'netcost' has no attribute {name!r}")
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)

    def __dir__() -> list[str]:
        return __all__
