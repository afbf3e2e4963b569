"""A shard between two barriers: its algorithm under the current tuning, with any acceleration or faults."""

from collections.abc import Callable, Generator

import numpy as np

from ..protocol.messages import Advance, Array, Setup, Sum, Tuning
from .anderson import Recent
from .dadmm import Dadmm
from .dladmm import Dladmm
from .faults import Simulator
from .shard import Algorithm, Exchanger, Shard


class Stepper:
    """Lives for one epoch. Whatever it needs to go on bit for bit is in `state`."""

    def __init__(self, setup: Setup, shard: Shard, state: dict[str, Array]) -> None:
        self._setup, self._shard = setup, shard
        shard.restore(state)
        self._simulator = Simulator(setup.faults, shard, state) if setup.faults.spoil_values else None
        self._restored = {name: array.copy() for name, array in state.items() if name not in shard.state()}
        self._algorithm: Algorithm | None = None
        self._recent: Recent | None = None
        self._before_mix: Array | None = None

    def state(self) -> dict[str, Array]:
        state = self._algorithm.memory() if self._algorithm else dict(self._restored)
        state |= self._recent.memory() if self._recent else {}
        state |= self._simulator.memory if self._simulator else {}
        return state | self._shard.state()

    def begin(self, advance: Advance) -> None:
        if advance.retune:
            self._algorithm, self._recent, self._restored = None, None, {}
        if self._algorithm is None:
            self._algorithm = algorithm = self._kind(advance.tuning)(self._shard, advance.tuning, self._restored)
            self._recent = Recent(algorithm, self._restored) if self._setup.accelerate else None
            self._restored = {}
        if self._recent and advance.mix:
            self._before_mix = self._shard.x
            self._recent.mix(advance.mix)

    def _kind(self, tuning: Tuning) -> Callable[..., Algorithm]:
        if self._setup.compiled:
            from .compiled import CompiledDadmm, CompiledDladmm

            return CompiledDladmm if tuning.algorithm == "dladmm" else CompiledDadmm
        return Dladmm if tuning.algorithm == "dladmm" else Dadmm

    def iterate(self, iteration: int, exchange: Exchanger, sums: Array) -> Generator[None, None, None]:
        algorithm = self._algorithm
        assert algorithm is not None
        if self._simulator:
            yield from self._simulator.iterate(algorithm, iteration, exchange, sums)
            return
        if self._setup.fused and isinstance(algorithm, Dladmm):
            yield from algorithm.iterate_fused(exchange)
        else:
            yield from algorithm.iterate(exchange)
        algorithm.measure(sums)
        if self._before_mix is not None:
            # The stopping rule must see the whole way that x went.
            sums[Sum.STEP], self._before_mix = np.sum((self._shard.x - self._before_mix) ** 2), None

    def end(self, advance: Advance) -> tuple[Array | None, Array | None]:
        """The probe and the inner products, where they were asked for."""
        assert self._algorithm is not None
        products = self._recent.record(advance.record) if self._recent and advance.record is not None else None
        return self._algorithm.probe() if advance.probe else None, products
