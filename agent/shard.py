"""A set of nodes with their variables, and the three phases of an iteration. No I/O happens here."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from ..protocol.messages import Array, Phase, Probe, Setup, Sum, Tuning
from .link_costs import Links
from .node_costs import Nodes
from .segments import Segments

#: Yields a row per link (i, j) for j, and is sent back the row that j had for the link (j, i).
Iteration = Generator[tuple[Phase, Array], Array, None]

#: The state that has a row per link. All other state has a row per node.
LINK_STATE = ("z", "mu", "z_in", "mu_in", "link_c", "link_slope", "z_anchor", "mu_anchor")


@dataclass
class Variables:
    """x, y and lam have a row per node i; the others have a row per link (i, j)."""

    x: Array
    y: Array
    lam: Array
    z: Array
    mu: Array
    # What j last sent: x_j, z_ji and μ_ji.
    x_in: Array
    z_in: Array
    mu_in: Array


class Shard(Variables):
    def __init__(self, setup: Setup, nodes: Nodes, links: Links) -> None:
        layout = setup.layout
        p = setup.samples.features.shape[1]
        super().__init__(
            *(np.zeros((len(layout.nodes), p)) for _ in range(3)),
            *(np.zeros((len(layout.neighbour), p)) for _ in range(5)),
        )
        self.layout, self.nodes, self.links = layout, nodes, links
        self.by_node = Segments(layout.degree)
        self.smooth, self.reference, self._from_zero = setup.smooth, setup.reference, setup.from_zero

    def state(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in ("x", "y", "lam", "z", "mu", "z_in", "mu_in")}

    def restore(self, state: dict[str, Array]) -> None:
        for name, array in self.state().items():
            setattr(self, name, state[name].copy() if name in state else np.zeros_like(array))
        if not state and not self._from_zero:
            # A cost may be undefined outside its bounds.
            self.x = self.nodes.shrink(self.x, np.ones_like(self.x))

    def probe(self) -> Array:
        probe = np.zeros((len(Probe), self.x.shape[1]))
        probe[Probe.CURVATURE] = self.nodes.curvature(self.x).sum(axis=0)
        return probe


class Algorithm(ABC):
    """What Algorithms 1 and 2 share. A subclass says how x, and y and z, are updated."""

    # Subgradients at the latest iterate: of f in x, and of g in y (summed by node) and in z.
    f_slope: Array
    y_slope: Array
    z_slope: Array

    def __init__(self, shard: Shard, tuning: Tuning) -> None:
        self.shard = shard
        self.rho, self.node_rho = _penalties(shard, tuning)
        # The whole penalty on x_i: the paper's ρ + ρ|Ω_i|.
        self.pull = self.node_rho + shard.by_node.sum(self.rho)
        self.step = np.zeros_like(shard.x)

    @abstractmethod
    def update_x(self) -> None: ...

    @abstractmethod
    def update_yz(self) -> None: ...

    @abstractmethod
    def memory(self) -> dict[str, Array]:
        """What a checkpoint must keep beyond the variables. It is forgotten whenever the constants are chosen anew."""

    def probe(self) -> Array:
        return self.shard.probe()

    def copies(self) -> tuple[Array, Array]:
        """The x_i and x_j that the updates of y, z, λ and μ see."""
        return self.shard.x, self.shard.x_in

    def x_target(self) -> Array:
        """ρ y_i − λ_i + Σ_l (ρ z_li − μ_li): where the constraints draw x_i, times `pull`."""
        s = self.shard
        return self.node_rho * s.y - s.lam + s.by_node.sum(self.rho * s.z_in - s.mu_in)

    def update_duals(self) -> None:
        s = self.shard
        x, x_in = self.copies()
        s.lam = s.lam + self.node_rho * (x - s.y)
        s.mu = s.mu + self.rho * (x_in - s.z)

    def iterate(self) -> Iteration:
        s = self.shard
        self.update_x()
        s.x_in = yield Phase.X, s.by_node.spread(s.x)
        self.update_yz()
        s.z_in = yield Phase.Z, s.z
        self.update_duals()
        s.mu_in = yield Phase.MU, s.mu

    def measure(self, sums: Array) -> None:
        """Write this shard's share of the iteration's metrics."""
        s = self.shard
        node_gap, link_gap = s.x - s.y, s.x_in - s.z
        link_cost = s.links.value(s.by_node.spread(s.x), s.x_in).sum()
        sums[Sum.OBJECTIVE] = s.nodes.value(s.x).sum() + link_cost
        sums[Sum.PRIMAL] = _squares(node_gap, link_gap)
        # The gradient of the Lagrangian in x, y and z: zero only at an optimum, whatever ρ and c are.
        sums[Sum.DUAL] = _squares(
            self.f_slope + s.lam + s.by_node.sum(s.mu_in), self.y_slope - s.lam, self.z_slope - s.mu
        )
        sums[Sum.SIZE] = _squares(s.x)
        sums[Sum.PRIMAL_SCALE] = sums[Sum.SIZE] + _squares(s.x_in)
        sums[Sum.DUAL_SCALE] = _squares(self.f_slope, s.lam, s.mu)
        sums[Sum.STEP] = _squares(self.step)
        if not s.smooth:
            # How far the objective lies above the Lagrangian.
            relaxed = s.links.value(s.by_node.spread(s.y), s.z).sum()
            sums[Sum.GAP] = link_cost - relaxed - np.vdot(s.lam, node_gap) - np.vdot(s.mu, link_gap)
        if s.reference is not None:
            sums[Sum.ERROR] = _squares(s.x - s.reference)


def _squares(*arrays: Array) -> float:
    return sum([float(np.vdot(array, array)) for array in arrays])


def _penalties(shard: Shard, tuning: Tuning) -> tuple[Array, Array]:
    """ρ for each link's constraint x_j = z_ij, and for each node's x_i = y_i, by coordinate."""
    if tuning.rho is not None:
        return np.broadcast_to(tuning.rho, shard.z.shape), np.broadcast_to(tuning.rho, shard.x.shape)
    # Both ends of a link know these two, so they agree on its ρ without a message.
    share, ceiling = shard.layout.share[:, None], tuning.ceiling * shard.layout.lipschitz[:, None]
    if (share == share[:1]).all() and (ceiling == ceiling[:1]).all():
        share, ceiling = share[:1], ceiling[:1]
    rho = np.broadcast_to(np.maximum(np.minimum(share * tuning.level, ceiling), tuning.floor), shard.z.shape)
    return rho, np.maximum(shard.by_node.sum(rho), tuning.floor)
