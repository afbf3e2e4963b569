"""Algorithm 1, DADMM: each update solves a small problem."""

import numpy as np

from ..protocol.messages import Array, Tuning
from .segments import dots
from .shard import Algorithm, Shard


class Dadmm(Algorithm):
    def __init__(self, shard: Shard, tuning: Tuning, memory: dict[str, Array]) -> None:
        super().__init__(shard, tuning)
        # A given ρ asks for the paper's iterates. Otherwise y need only be good next to how far it
        # moved; what is left over shows in the dual residual.
        self._slack = 0.0 if tuning.rho is not None else 1e-2
        self.link_slope = memory.get("link_slope", -shard.mu)

    def memory(self) -> dict[str, Array]:
        return {"link_slope": self.link_slope}

    def update_x(self) -> None:
        """x_i = argmin f_i(x) + λ_iᵀx + Σ μ_liᵀx + ρ/2 ‖x − y_i‖² + ρ/2 Σ ‖x − z_li‖²."""
        s = self.shard
        centre = self.x_target() / self.pull
        x = s.nodes.prox(centre, self.pull, s.x)
        self.f_slope = self.pull * (centre - x)
        s.x, self.step = x, x - s.x

    def update_yz(self) -> None:
        """(y_i, z_i·) = argmin Σ g_ij(y, z_j) − λ_iᵀy − Σ μ_ijᵀz_j + ρ/2 ‖y − x_i‖² + ρ/2 Σ ‖z_j − x_j‖².

        Each link chooses its z for a trial y and stands in as a quadratic; y moves to the minimum of
        those. For quadratic links the first move is the closed form.
        """
        s = self.shard
        y_centre, z_centre = s.x + s.lam / self.node_rho, s.x_in + s.mu / self.rho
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
        s.y, s.z, self.link_slope = y, z, slope
        self.y_slope, self.z_slope = s.by_node.sum(slope), self.rho * (z_centre - z)
