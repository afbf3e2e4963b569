"""A shard's part in Anderson acceleration: it remembers recent iterates, and mixes them as it is told."""

import numpy as np

from ..protocol.messages import Array
from .shard import Algorithm

import os
SLOTS = int(os.environ.get("SL",10))
_OWN = ("x", "y", "lam", "z", "mu")
_MIXED = (*_OWN, "z_in", "mu_in")


class Recent:
    """Each slot holds the variables at the end of a stretch, and how they changed over it."""

    def __init__(self, algorithm: Algorithm, state: dict[str, Array]) -> None:
        self._algorithm, shard = algorithm, algorithm.shard
        self._start = {name: state.get(f"{name}.start", getattr(shard, name)).copy() for name in _OWN}
        self._ends = {name: np.zeros((SLOTS, *getattr(shard, name).shape)) for name in _MIXED}
        self._changes = {name: np.zeros((SLOTS, *getattr(shard, name).shape)) for name in _OWN}
        self._used = 0
        while f"x.end{self._used}" in state:
            for key, array in self._slot(self._used).items():
                array[...] = state[key]
            self._used += 1

    def _slot(self, slot: int) -> dict[str, Array]:
        ends = {f"{name}.end{slot}": array[slot] for name, array in self._ends.items()}
        return ends | {f"{name}.change{slot}": array[slot] for name, array in self._changes.items()}

    def memory(self) -> dict[str, Array]:
        slots = {key: array for slot in range(self._used) for key, array in self._slot(slot).items()}
        return slots | {f"{name}.start": array for name, array in self._start.items()}

    def record(self, slot: int) -> Array:
        """Returns this shard's share of the inner products of the new change with every slot's."""
        shard, metric = self._algorithm.shard, self._algorithm.metric()
        self._used = max(self._used, slot + 1)
        products = np.zeros(SLOTS)
        for name, ends in self._ends.items():
            ends[slot] = getattr(shard, name)
        for name, changes in self._changes.items():
            np.subtract(getattr(shard, name), self._start[name], out=changes[slot])
            weighted = (changes[slot] * metric[name]).ravel()
            products[: self._used] += changes[: self._used].reshape(self._used, len(weighted)) @ weighted
        return products

    def mix(self, weights: list[float]) -> None:
        """Begin a stretch, from the slots' ends in these proportions."""
        shard = self._algorithm.shard
        for name, ends in self._ends.items():
            setattr(shard, name, np.tensordot(weights, ends[: len(weights)], 1))
        for name, start in self._start.items():
            start[...] = getattr(shard, name)
        self._algorithm.refresh()
