"""Messages to msgpack and back. Whatever does not decode to exactly the declared types is refused."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, get_args, get_origin

import msgpack
import numpy as np

from .messages import VERSION, Array, Command, Control, Exchange, Index, ProtocolError, Reply

Buffer = bytes | memoryview

#: More than the header of any exchange needs.
HEADER_BYTES = 128

_BODIES: dict[str, Any] = {body.__name__.lower(): body for body in get_args(Command) + get_args(Reply)}
_DTYPES: dict[Any, str] = {Array: "<f8", Index: "<i8"}
_EXCHANGE_TYPES = [int, str, int, int, int, int, int, bytes]
_packer = msgpack.Packer()


class VersionError(ProtocolError):
    pass


def _unpack(data: Buffer, **limits: int) -> list[Any]:
    try:
        parts = msgpack.unpackb(data, max_ext_len=0, **limits)
    except Exception as error:  # msgpack's errors share no base class
        raise ProtocolError(f"malformed message: not msgpack within limits ({type(error).__name__})") from error
    if type(parts) is not list or not parts or type(parts[0]) is not int:
        raise ProtocolError("malformed message: it does not begin with a protocol version")
    if parts[0] != VERSION:
        raise VersionError(f"protocol version {parts[0]} is not this side's version {VERSION}")
    return parts


def encode_exchange(
    run: str, epoch: int, iteration: int, phase: int, sender: int, receiver: int, payload: Buffer
) -> bytes:
    data: bytes = _packer.pack((VERSION, run, epoch, iteration, phase, sender, receiver, payload))
    return data


def decode_exchange(data: Buffer) -> Exchange:
    parts = _unpack(data, max_array_len=16, max_map_len=0, max_str_len=64)
    if list(map(type, parts)) != _EXCHANGE_TYPES:
        raise ProtocolError("malformed message: its fields are not those of an exchange")
    return Exchange._make(parts[1:])


def encode_control(message: Control) -> list[Buffer]:
    """A msgpack header, then a frame for each array, so that big arrays are never copied."""
    frames: list[Buffer] = []

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            array = np.ascontiguousarray(value, value.dtype.newbyteorder("<"))
            frames.append(array.reshape(-1).view(np.uint8).data)
            return {"frame": len(frames), "shape": value.shape}
        if isinstance(value, np.generic):
            return value.item()
        return vars(value)

    kind = type(message.body).__name__.lower()
    header = msgpack.packb([VERSION, message.run, message.shard, message.serial, kind, message.body], default=plain)
    return [header, *frames]


def decode_control(frames: Sequence[Buffer]) -> Control:
    parts = _unpack(frames[0], max_map_len=256) if frames else []
    if list(map(type, parts)) != [int, str, int, int, str, dict] or parts[4] not in _BODIES:
        raise ProtocolError("malformed message: its fields are not those of a command or a reply")
    return Control(parts[1], parts[2], parts[3], typed(_BODIES[parts[4]], parts[5], frames))


@functools.cache
def _fields(kind: Any) -> dict[str, Any]:
    return {field.name: field.type for field in dataclasses.fields(kind)}


def typed(kind: Any, value: Any, frames: Sequence[Buffer] = ()) -> Any:
    """Plain data as an instance of the annotation `kind`."""
    if kind is Any or type(value) is kind:
        return value
    if kind in _DTYPES:
        return _array(_DTYPES[kind], value, frames)
    if kind is float and type(value) is int:
        return float(value)
    origin, arguments = get_origin(kind), get_args(kind)
    if type(None) in arguments:
        return None if value is None else typed(arguments[0], value, frames)
    if origin is list and type(value) is list:
        if set(map(type, value)) <= {arguments[0]}:
            return value
        return [typed(arguments[0], item, frames) for item in value]
    if origin is dict and type(value) is dict:
        return {typed(str, key): typed(arguments[1], item, frames) for key, item in value.items()}
    if dataclasses.is_dataclass(kind) and type(value) is dict and value.keys() == _fields(kind).keys():
        build: Any = kind
        return build(**{name: typed(field, value[name], frames) for name, field in _fields(kind).items()})
    raise ProtocolError(f"malformed message: {type(value).__name__} is not {getattr(kind, '__name__', kind)}")


def _array(dtype: str, value: Any, frames: Sequence[Buffer]) -> Any:
    if type(value) is dict and value.keys() == {"frame", "shape"}:
        frame, shape = typed(int, value["frame"]), typed(list[int], value["shape"])
        sane = 0 < frame < len(frames) and len(shape) <= 4 and all(0 <= size < 2**40 for size in shape)
        if sane and 8 * math.prod(shape) == len(frames[frame]):
            try:
                return np.require(np.frombuffer(frames[frame], dtype).reshape(shape), requirements="A")
            except ValueError:
                pass
    raise ProtocolError("malformed message: an array does not match its frame")
