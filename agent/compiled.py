"""The two algorithms on the compiled kernels, for a big shard with one built-in cost on its nodes and one on its links."""

from collections.abc import Generator

import numpy as np

from ..protocol.messages import Array, Setup, Sum, Tuning
from . import kernels
from .costs import LinkCost, NodeCost
from .dadmm import Dadmm
from .dladmm import Dladmm
from .link_costs import LINKS
from .node_costs import SampleNodes
from .segments import Segments, add_to_diagonal
from .shard import Exchanger, Shard, compact, squares


def _shape(array: Array) -> kernels.Shape:
    return (0,) * array.shape[-1]


def _frozen(array: Array | float) -> Array:
    """One memory layout and one set of flags for every constant, or each mix of them would be compiled apart."""
    view = np.ascontiguousarray(compact(np.atleast_2d(array)) if np.ndim(array) != 1 else array).view()
    view.flags.writeable = False
    return view


class CompiledSegments(Segments):
    def sum(self, rows: Array) -> Array:
        if rows.ndim != 2 or not rows.flags.c_contiguous:
            return super().sum(rows)
        totals = np.empty((len(self.counts), rows.shape[1]))
        kernels.sum_rows(_shape(rows), self.bounds, rows, totals)
        return totals


class CompiledNodes(SampleNodes):
    """Smooth losses. One pass over the samples gives the value with the gradient."""

    _last: tuple[Array, float] | None = None

    def _derive(self, x: Array, hessian_rows: int) -> tuple[Array, Array]:
        gradient, hessian = np.zeros(x.shape), np.zeros((len(x), hessian_rows, x.shape[1]))
        code, u, t = kernels.LOSS_CODES[self.cost.kind], _frozen(self.u), _frozen(self.t)
        total = kernels.node_derivatives(_shape(x), code, self.cost.delta, u, t, self.by_node.bounds, x, gradient, hessian)
        self._last = x, total
        return gradient, hessian

    def loss_total(self, x: Array) -> float:
        if self._last is None or self._last[0] is not x:
            self._derive(x, 0)
        assert self._last is not None
        return self._last[1]

    def loss_gradient(self, x: Array) -> Array:
        return self._derive(x, 0)[0]

    def loss_hessian(self, x: Array) -> Array:
        return self._derive(x, x.shape[1])[1]

    def curvature(self, x: Array) -> Array:
        return self._derive(x, 1)[1][:, 0] + 2.0 * self.cost.l2


class CompiledShard(Shard):
    def __init__(self, setup: Setup) -> None:
        self.node_cost, self.link_cost = NodeCost(**setup.node_costs[0]), LinkCost(**setup.link_costs[0])
        weight = setup.layout.weight
        nodes = (CompiledNodes if self.node_cost.smooth else SampleNodes)(self.node_cost, setup.samples)
        nodes.by_node = CompiledSegments(setup.samples.counts)
        super().__init__(setup, nodes, LINKS[self.link_cost.kind](self.link_cost, weight))
        self.by_node = CompiledSegments(setup.layout.degree)
        self.w = _frozen((weight[:1] if (weight == weight[:1]).all() else weight)[:, None])
        self.link_code = kernels.LINK_CODES[self.link_cost.kind]


class CompiledDladmm(Dladmm):
    """It changes y, z, λ and μ in place, and keeps no array by link but the variables."""

    shard: CompiledShard

    def refresh(self) -> None:
        super().refresh()
        del self.link_slope, self.z_slope
        self._target = np.empty_like(self.shard.x)
        self._gather(self.f_gradient)

    def _gather(self, f_slope: Array) -> float:
        s = self.shard
        rho, node_rho, z_in, mu_in = _frozen(self.rho), self._node_rho, _frozen(s.z_in), _frozen(s.mu_in)
        return kernels.gather_pulls(
            _shape(s.x), s.by_node.bounds, rho, node_rho, s.y, s.lam, z_in, mu_in, f_slope, self._target
        )

    def _choose_link_constants(self) -> None:
        super()._choose_link_constants()
        self._node_rho = _frozen(self.node_rho.copy() if self.node_rho.strides[0] == 0 else self.node_rho)
        self._constants = _frozen(self.rho), self._node_rho, _frozen(self.z_c), _frozen(self.y_c)

    def _invert(self, matrices: Array) -> Array:
        kernels.invert(_shape(matrices), matrices)
        return matrices

    def x_target(self) -> Array:
        return self._target

    def update_x(self) -> None:
        s = self.shard
        if self.diagonal:
            super().update_x()
            return
        while True:
            x, bearable = np.empty_like(s.x), np.empty(len(s.x))
            kernels.linearized_x(_shape(x), s.x, self._target, self.pull, self.f_gradient, self.x_inverse, x, bearable)
            step, gradient = x - s.x, s.nodes.gradient(x)
            if not self._damp(x, step, np.einsum("nk,nk->n", step, gradient) - bearable):
                break
        s.x, self.step, self.f_gradient, self.f_slope = x, step, gradient, gradient

    def update_yz(self) -> None:
        """And λ and μ with them, since those read the same rows."""
        s = self.shard
        self._sums = kernels.linearized_yz_and_duals(
            _shape(s.x),
            s.link_code,
            s.link_cost.delta,
            s.by_node.bounds,
            s.w,
            self._constants,
            (s.x, s.y, s.lam, self.y_slope),
            (_frozen(s.x_in), s.z, s.mu),
        )

    def update_duals(self) -> None:
        pass

    def iterate_fused(self, exchange: Exchanger) -> Generator[None, None, None]:
        s = self.shard
        self.z_slope = s.links.gradient(s.by_node.spread(s.y), s.z)[1]
        yield from super().iterate_fused(exchange)

    def measure(self, sums: Array) -> None:
        s = self.shard
        link_cost, sums[Sum.PRIMAL], dual, far_size, force = self._sums
        sums[Sum.OBJECTIVE] = s.nodes.total(s.x) + link_cost
        sums[Sum.DUAL] = dual + self._gather(self.f_slope)
        sums[Sum.SIZE] = squares(s.x)
        sums[Sum.PRIMAL_SCALE] = sums[Sum.SIZE] + far_size
        sums[Sum.DUAL_SCALE] = force + squares(self.f_slope)
        sums[Sum.STEP] = squares(self.step)
        if s.reference is not None:
            sums[Sum.ERROR] = squares(s.x - s.reference)


class CompiledDadmm(Dadmm):
    shard: CompiledShard

    def __init__(self, shard: CompiledShard, tuning: Tuning, memory: dict[str, Array]) -> None:
        super().__init__(shard, tuning, memory)
        self._inverse: Array | None = None

    def prox(self, centre: Array, pull: Array) -> Array:
        """Least squares has a closed form, whose matrices last as long as the tuning."""
        s = self.shard
        if s.node_cost.kind != "least-squares" or s.node_cost.restricted:
            return super().prox(centre, pull)
        if self._inverse is None:
            zero = np.zeros_like(centre)
            self._offset, self._inverse = s.nodes.gradient(zero), add_to_diagonal(s.nodes.hessian(zero), pull)
            kernels.invert(_shape(zero), self._inverse)
        x: Array = np.einsum("nkj,nj->nk", self._inverse, pull * centre - self._offset)
        return x

    def settle(self, y_centre: Array, z_centre: Array) -> tuple[Array, Array, Array]:
        s = self.shard
        results = np.empty_like(s.y), np.empty_like(s.z), np.empty_like(s.z)
        constants = _frozen(self.rho), _frozen(self.node_rho.copy())
        kernels.exact_yz(
            _shape(s.y),
            s.link_code,
            s.link_cost.delta,
            self._slack,
            s.by_node.bounds,
            s.w,
            constants,
            (y_centre, z_centre),
            s.y,
            results,
        )
        return results
