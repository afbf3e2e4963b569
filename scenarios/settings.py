"""How to solve. Each setting is declared once, and is a scenario key, a flag and an argument of `solve`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from . import checks
from .checks import Check

MOST_PROCESSES = 4096
#: Up to this many nodes, each gets its own process unless the user says otherwise.
MOST_DEFAULT_PROCESSES = 256


def _setting(default: Any, check: Check, metavar: str, help: str, table: str = "solver") -> Any:
    def or_unset(value: Any) -> Any:
        return None if value is None and default is None else check(value)

    return field(default=default, metadata={"check": or_unset, "metavar": metavar, "help": help, "table": table})


def _choice(names: tuple[str, ...], help: str) -> Any:
    return _setting(names[0], checks.choice(*names), "|".join(names), help)


@dataclass(frozen=True)
class Settings:
    algorithm: str = _choice(("auto", "dladmm", "dadmm"), "auto takes dladmm where the costs allow it")
    rho: float | str = _setting("auto", checks.positive_or("auto"), "RHO", "the penalty ρ: a number, or auto")
    c: float | str = _setting(
        "auto", checks.positive_or("auto", "theorem"), "C", "DLADMM's constant: a number, auto, or theorem"
    )
    tolerance: float = _setting(
        1e-6, checks.number(0, 1, open_low=True, open_high=True), "TOL", "the relative residuals at which to stop"
    )
    max_iterations: int = _setting(10000, checks.whole(1), "N", "give up after N iterations")
    iterations: int | None = _setting(None, checks.whole(1), "N", "run exactly N iterations, with no stopping rule")
    processes: int | None = _setting(
        None,
        checks.whole(0, MOST_PROCESSES),
        "N",
        f"node processes; 0 runs all in this one (default: one per node, up to {MOST_DEFAULT_PROCESSES} nodes)",
    )
    barrier_every: int = _setting(10, checks.whole(1), "N", "iterations between barriers; 1 is lockstep")
    exchange: str = _choice(("phases", "fused"), "three messages per link and iteration, or one (DLADMM)")
    transport: str = _choice(("ipc", "tcp"), "tcp is encrypted, and on loopback")
    reference: bool = _setting(False, checks.flag, "", "add the error against a centralized solution to the metrics")
    log_level: str = _choice(("info", "debug", "warning", "error"), "debug logs every message")
    max_restarts: int = _setting(
        5, checks.whole(0), "N", "how often in a row one process is restarted before the run fails"
    )
    hang_timeout: float = _setting(5.0, checks.positive, "SECONDS", "how long a process may stay stopped")

    @property
    def limit(self) -> int:
        return self.iterations or self.max_iterations


def checks_of(table: str | None = None) -> dict[str, Check]:
    return {item.name: item.metadata["check"] for item in fields(Settings) if table in (None, item.metadata["table"])}


def make_settings(*layers: Mapping[str, Any]) -> Settings:
    """Later layers win."""
    merged: dict[str, Any] = {}
    for layer in layers:
        with checks.at("settings: "):
            given = checks.checked(layer, checks_of())
        if "max_iterations" in given or "tolerance" in given:
            merged.pop("iterations", None)
        merged |= given
    return Settings(**merged)
