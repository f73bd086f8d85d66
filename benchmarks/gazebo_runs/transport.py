"""Gazebo's topics, through gz-transport's C interface."""

import ctypes
import struct
from collections.abc import Callable
from functools import cache
from typing import Any

from google.protobuf import descriptor_pb2, message_factory

from gazebo_runs.server import PREFIX

_POINTER, _TEXT = ctypes.c_void_p, ctypes.c_char_p
_CALLBACK = ctypes.CFUNCTYPE(None, _POINTER, ctypes.c_size_t, _TEXT, _POINTER)


@cache
def message_classes() -> dict[str, Any]:
    """By names such as `gz.msgs.Twist`."""
    described = (PREFIX / "share" / "gz" / "protos" / "gz-msgs10.gz_desc").read_bytes()
    files = descriptor_pb2.FileDescriptorSet.FromString(described).file
    return dict(message_factory.GetMessages(files))


class Transport:
    def __init__(self) -> None:
        self._library = library = ctypes.CDLL(str(PREFIX / "lib" / "libgz-transport13.so"))
        library.gzTransportNodeCreate.restype = _POINTER
        self._node = _POINTER(library.gzTransportNodeCreate(None))
        self._callbacks: list[Any] = []

    def subscribe(self, topic: str, kind: str, handle: Callable[[Any], object]) -> None:
        """`handle` runs on Gazebo's thread. Messages of another type are not delivered."""
        parse = message_classes()[kind].FromString

        def receive(data: int, size: int, sent_kind: bytes, _: Any) -> None:
            if sent_kind.decode() == kind:
                handle(parse(ctypes.string_at(data, size)))

        self._callbacks.append(callback := _CALLBACK(receive))
        if self._library.gzTransportSubscribe(self._node, topic.encode(), callback, None):
            raise RuntimeError(f"cannot subscribe to {topic}")

    def drive(self, topic: str, speed: float, turn_rate: float) -> None:
        twist = message_classes()["gz.msgs.Twist"]()
        twist.linear.x, twist.angular.z = _without_zero_bytes(speed), _without_zero_bytes(turn_rate)
        data = twist.SerializeToString()
        self._library.gzTransportPublish(self._node, topic.encode(), data, b"gz.msgs.Twist")


def _without_zero_bytes(value: float) -> float:
    """The C interface ends a message at its first zero byte. This is within 1 part in 4,000."""
    data = struct.pack("<d", value or 1e-300)
    if not data[6]:  # the number just below has ones there
        data = struct.pack("<Q", (struct.unpack("<Q", data)[0] >> 48 << 48) - 1)
    return float(struct.unpack("<d", data.replace(b"\0", b"\1"))[0])
