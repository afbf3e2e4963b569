"""Everything that one process may say to another. docs/protocol.md is the specification."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

VERSION = 1

Array = NDArray[np.float64]
Index = NDArray[np.int64]
Mask = NDArray[np.bool_]


class ProtocolError(Exception):
    """A peer sent something that we refuse. It is logged, and the run goes on."""


class Phase(IntEnum):
    X = 1
    Z = 2
    MU = 3
    FUSED = 4


#: One phase's values for all the links between two shards: the version, run, epoch, iteration, phase,
#: sender, receiver and payload. A bare tuple, since every node makes a dozen in each iteration.
Exchange = tuple[int, str, int, int, int, int, int, bytes]


class Sum(IntEnum):
    """The columns of a report. Each adds up over shards, so norms are squared."""

    OBJECTIVE = 0
    PRIMAL = 1
    DUAL = 2
    PRIMAL_SCALE = 3
    DUAL_SCALE = 4
    SIZE = 5
    STEP = 6
    GAP = 7
    ERROR = 8
    MESSAGES = 9
    BYTES = 10
    LOST = 11
    BYTES_SAVED = 12


class Probe(IntEnum):
    """The rows of a probe: per-coordinate sums from which the coordinator chooses ρ."""

    CURVATURE = 0
    PRIMAL_TRAVEL = 1
    DUAL_TRAVEL = 2


@dataclass(frozen=True)
class Tuning:
    """The algorithm and its constants, from some barrier on.

    With `rho` None, a link's ρ is its share of `level`, at most `ceiling` times its Lipschitz constant and
    at least `floor`; `level` and `floor` have an entry per coordinate.
    With `c` None, each node takes c from its own curvature: the whole matrix, or its `diagonal`.
    """

    algorithm: str
    rho: float | None
    c: float | None
    level: list[float]
    ceiling: float
    floor: list[float]
    diagonal: bool
    #: Whether y and z are solved for, as in DADMM, whatever is done about x.
    exact_links: bool
    #: DADMM's over-relaxation and its drag on x. The paper has 1 and 0.
    relaxation: float
    drag: float


@dataclass(frozen=True)
class Layout:
    """A shard's part of the graph. Its links (i, j) are sorted by i, then j."""

    names: list[str]
    nodes: Index
    degree: Index
    neighbour: Index
    neighbour_shard: Index
    neighbour_names: list[str]
    weight: Array
    #: These two are the same in both directions of a link. See `Tuning`.
    lipschitz: Array
    share: Array


@dataclass(frozen=True)
class Samples:
    """Rows of features and targets, sorted by node, and how many each node has."""

    counts: Index
    features: Array
    targets: Array


@dataclass(frozen=True)
class Faults:
    """The simulated network. An outage is a row: a node or two, then its first and last iteration."""

    seed: int
    loss: float
    activity: float
    #: Bits per number, or 0.
    quantize: int
    node_down: Index
    link_down: Index
    # In milliseconds.
    delay: float
    jitter: float
    slow: float

    @property
    def spoil_values(self) -> bool:
        return bool(self.loss or self.activity < 1 or self.quantize or len(self.node_down) or len(self.link_down))


@dataclass(frozen=True)
class Peer:
    shard: int
    name: str
    endpoint: str
    key: str


# From the coordinator to a node process.


@dataclass(frozen=True)
class Setup:
    layout: Layout
    samples: Samples
    node_costs: list[dict[str, Any]]
    node_cost_of: Index
    link_costs: list[dict[str, Any]]
    link_cost_of: Index
    smooth: bool
    fused: bool
    from_zero: bool
    accelerate: bool
    compiled: bool
    faults: Faults
    reference: Array | None


@dataclass(frozen=True)
class Start:
    epoch: int
    iteration: int
    peers: list[Peer]
    state: dict[str, Array]


@dataclass(frozen=True)
class Advance:
    until: int
    tuning: Tuning
    retune: bool
    probe: bool
    #: For acceleration: how to mix the slots before the first iteration, and the slot to fill after the last.
    mix: list[float]
    record: int | None


@dataclass(frozen=True)
class Collect:
    pass


@dataclass(frozen=True)
class Stop:
    status: str


# From a node process to the coordinator.


@dataclass(frozen=True)
class Hello:
    pid: int


@dataclass(frozen=True)
class Ready:
    endpoint: str


@dataclass(frozen=True)
class Started:
    probe: Array


@dataclass(frozen=True)
class Report:
    sums: Array
    x: Array
    probe: Array | None
    products: Array | None
    computing: float
    waiting: float


@dataclass(frozen=True)
class State:
    arrays: dict[str, Array]


@dataclass(frozen=True)
class Failure:
    node: str
    cause: str
    traceback: str


Command = Setup | Start | Advance | Collect | Stop
Reply = Hello | Ready | Started | Report | State | Failure


@dataclass(frozen=True)
class Control:
    """A command or a reply. Serials only grow, and a reply repeats its command's."""

    run: str
    shard: int
    serial: int
    body: Command | Reply
