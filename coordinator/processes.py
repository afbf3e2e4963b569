"""A cluster of real processes, reached over ZeroMQ."""

import contextlib
import os
import shutil
import tempfile
from collections import deque
from collections.abc import Callable

import zmq

from ..agent.launcher import Exited
from ..agent.log import Log
from ..agent.process import WATCHED, Host, Refusals
from ..protocol import messages as m
from ..protocol.codec import decode_control, encode_control
from ..protocol.messages import ProtocolError
from ..protocol.transport import Keys, Network, Place, allow_open_files, send_frames
from ..scenarios.errors import InputError
from ..scenarios.settings import Settings
from .cluster import Cluster
from .launch import LocalHost
from .partition import Partition

_PATIENCE_MS = 100
_LONGEST_FOLDER = 70


def private_folder() -> str:
    """A 0700 folder with a short path: a socket's may not exceed 107 bytes."""
    short = len(os.fsencode(tempfile.gettempdir())) <= _LONGEST_FOLDER
    return tempfile.mkdtemp(prefix="netcost-", dir=None if short else "/tmp")


def reserve_descriptors(partition: Partition) -> None:
    """The coordinator has one per process, and a node three per neighbour. Nodes inherit the limit."""
    needed = 256 + max(partition.count, 3 * max(map(len, partition.peers)))
    if not allow_open_files(needed):
        raise InputError(
            f"{partition.count} processes need {needed} open files, which is above this system's hard limit; "
            "raise `ulimit -Hn`, or use fewer --processes"
        )


class Switchboard:
    """The coordinator's socket. It knows which connection is which shard's current process."""

    def __init__(self, run: str, place: Place, largest: int, log: Log, port: int | None = None) -> None:
        self._run = run
        self.refusals = Refusals(log)
        self.network = Network(place, self.refusals.add_key)
        try:
            self.socket, self.endpoint = self.network.listen(zmq.ROUTER, "coordinator", largest, port)
        except zmq.ZMQError as error:
            self.network.close()
            raise InputError(f"cannot listen on {place.address}{f':{port}' if port else ''}: {error}") from None
        self.monitor = self.socket.get_monitor_socket(WATCHED & ~zmq.EVENT_DISCONNECTED)
        self._expected: dict[int, tuple[int, str]] = {}
        self._routes: dict[int, bytes] = {}

    def expect(self, shard: int, serial: int, key: str) -> None:
        self._expected[shard] = serial, key
        self._routes.pop(shard, None)

    def send(self, message: m.Control) -> None:
        if message.shard in self._routes:
            send_frames(self.socket, [self._routes[message.shard], *encode_control(message)])

    def admit(self, route: bytes, key: str, message: m.Control) -> m.Control | None:
        """The message, if it comes from its shard's current process."""
        if message.run != self._run or message.shard not in self._expected or not isinstance(message.body, m.Reply):
            raise ProtocolError("misaddressed message: it is not a reply from a process of this run")
        serial, owner = self._expected[message.shard]
        if key != owner:
            raise ProtocolError(f"forged message: the key {key} may not speak for process {message.shard}")
        if message.serial < serial:
            return None
        if isinstance(message.body, m.Hello) and message.serial == serial:
            self._routes.setdefault(message.shard, route)
        if self._routes.get(message.shard) != route:
            raise ProtocolError(f"forged message: it is not from the connection of process {message.shard}")
        return message


class ProcessCluster(Cluster):
    """Every process is on this machine."""

    def __init__(
        self, run: str, partition: Partition, settings: Settings, log: Log, log_path: Callable[[int], str]
    ) -> None:
        self.processes = partition.count
        self._partition, self._log_path = partition, log_path
        self._exits: deque[Exited] = deque()
        with contextlib.ExitStack() as stack:
            if settings.transport == "tcp":
                place = Place("127.0.0.1", Keys.generate())
            else:
                place = Place(private_folder())
                stack.callback(shutil.rmtree, place.address, ignore_errors=True)
            self._key = place.keys.public if place.keys else ""
            self._board = Switchboard(run, place, partition.largest_frame(settings), log)
            stack.callback(self._board.network.close)
            self._board.network.allowed = {self._key}
            self._host = LocalHost(
                Host(run, place, self._board.endpoint, self._key, settings.log_level, settings.hang_timeout)
            )
            stack.callback(self._host.close)
            self._cleanup = stack.pop_all()

    def key_of(self, shard: int) -> str:
        return self._key

    def start(self, shard: int, serial: int) -> None:
        self._board.expect(shard, serial, self._key)
        partition = self._partition
        self._host.start(shard, serial, partition.names[shard], self._log_path(shard), partition.parcel(shard))

    def send(self, message: m.Control) -> None:
        self._board.send(message)

    def receive(self) -> m.Control | Exited | None:
        board = self._board
        if not self._exits and not board.socket.getsockopt(zmq.EVENTS) & zmq.POLLIN:
            watched = [(source, zmq.POLLIN) for source in (board.socket, board.monitor, self._host.fileno())]
            ready = dict(zmq.zmq_poll(watched, _PATIENCE_MS))
            if board.monitor in ready:
                board.refusals.add_events(board.monitor)
            if self._host.fileno() in ready:
                self._exits.extend(self._host.exits())
            if board.socket not in ready and not self._exits:
                return None
        if self._exits:
            return self._exits.popleft()
        route, *frames = board.socket.recv_multipart(copy=False)
        try:
            message = decode_control([frame.buffer for frame in frames])
            return board.admit(route.bytes, board.network.key_of(frames[0]), message)
        except ProtocolError as error:
            board.refusals.add(error)
            return None

    def close(self) -> None:
        self._cleanup.close()
