"""Algorithm 1, DADMM: each update solves a small problem."""

import numpy as np

from ..protocol.messages import Array, Probe, Tuning
from .segments import dots
from .shard import Algorithm, Shard


class Dadmm(Algorithm):
    def __init__(self, shard: Shard, tuning: Tuning, memory: dict[str, Array]) -> None:
        super().__init__(shard, tuning)
        # A given ρ asks for the paper's iterates. Otherwise y need only be good next to how far it
        # moved; what is left over shows in the dual residual.
        self._slack = 0.0 if tuning.rho is not None else 1e-2
        self._relaxation, self._drag = tuning.relaxation, tuning.drag
        self.link_slope = memory.get("link_slope", -shard.mu)
        self.x_average = memory.get("x_average", shard.x)
        self._anchors = {
            name: memory.get(f"{name}_anchor", getattr(shard, name)) for name in ("y", "lam", "z", "mu")
        }

    def memory(self) -> dict[str, Array]:
        anchors = {f"{name}_anchor": array for name, array in self._anchors.items()}
        return anchors | {"link_slope": self.link_slope, "x_average": self.x_average}

    def probe(self) -> Array:
        """Also how far the primal and the dual variables have moved under these constants."""
        s, probe = self.shard, super().probe()
        y, lam, z, mu = ((getattr(s, name) - anchor) ** 2 for name, anchor in self._anchors.items())
        linked = (s.layout.degree > 0)[:, None]
        probe[Probe.PRIMAL_TRAVEL] = (linked * self.node_rho * y).sum(axis=0) + (self.rho * z).sum(axis=0)
        probe[Probe.DUAL_TRAVEL] = (linked / self.node_rho * lam).sum(axis=0) + (mu / self.rho).sum(axis=0)
        return probe

    def changing(self) -> list[tuple[object, str]]:
        return [*super().changing(), (self, "link_slope"), (self, "x_average")]

    def copies(self) -> tuple[Array, Array]:
        return self._copies

    def update_x(self) -> None:
        """x_i = argmin f_i(x) + λ_iᵀx + Σ μ_liᵀx + ρ/2 ‖x − y_i‖² + ρ/2 Σ ‖x − z_li‖²."""
        s = self.shard
        # With a drag, x is also drawn to its own recent average. That damps the waves which otherwise
        # run up and down a long path of nodes whose costs have no curvature.
        pull = (1.0 + self._drag) * self.pull
        centre = (self.x_target() + self._drag * self.pull * self.x_average) / pull
        x = self.prox(centre, pull)
        self.f_slope = pull * (centre - x)
        self.x_average = self.x_average + self._drag / 2.0 * (x - self.x_average)
        s.x, self.step = x, x - s.x

    def prox(self, centre: Array, pull: Array) -> Array:
        return self.shard.nodes.prox(centre, pull, self.shard.x)

    def update_yz(self) -> None:
        """(y_i, z_i·) = argmin Σ g_ij(y, z_j) − λ_iᵀy − Σ μ_ijᵀz_j + ρ/2 ‖y − x_i‖² + ρ/2 Σ ‖z_j − x_j‖²."""
        s = self.shard
        beyond = self._relaxation - 1.0
        x, x_in = self._copies = s.x + beyond * (s.x - s.y), s.x_in + beyond * (s.x_in - s.z)
        y_centre, z_centre = x + s.lam / self.node_rho, x_in + s.mu / self.rho
        s.y, s.z, self.link_slope = self.settle(y_centre, z_centre)
        self.y_slope, self.z_slope = s.by_node.sum(self.link_slope), self.rho * (z_centre - s.z)

    def settle(self, y_centre: Array, z_centre: Array) -> tuple[Array, Array, Array]:
        """y, z and each link's slope in y.

        Each link chooses its z for a trial y and stands in as a quadratic; y moves to the minimum of
        those. For quadratic links the first move is the closed form.
        """
        s = self.shard
        rounding = 1e-28 * (dots(y_centre, y_centre) + dots(s.y, s.y))
        y, busy = s.y, np.ones(len(s.y), bool)
        z, slope = s.z, self.link_slope
        for _ in range(5000):
            response = s.links.respond(s.by_node.spread(y), z_centre, self.rho, slope)
            links_busy = s.by_node.spread(busy)[:, None]
            z, slope = np.where(links_busy, response.z, z), np.where(links_busy, response.slope, slope)
            give = 1.0 / (self.node_rho + s.by_node.sum(response.stiffness))
            move = give * (self.node_rho * (y_centre - y) - s.by_node.sum(response.force))
            unsettled = dots(move, move)
            if response.force is not response.slope:
                disagreement = s.by_node.spread(give) * (response.force - response.slope)
                unsettled += s.by_node.sum(dots(disagreement, disagreement))
            busy = busy & (unsettled > rounding + self._slack**2 * dots(y - s.y, y - s.y))
            if not busy.any():
                break
            y = np.where(busy[:, None], y + move, y)
        return y, z, slope
