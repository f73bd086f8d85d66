"""Reading bags: ROS 2 in MCAP or SQLite, as a folder or a file, and ROS 1."""

from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol

from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.bags.repair import repaired
from ekf_slam_ros.io.messages.detector_layouts import LAYOUTS
from ekf_slam_ros.io.messages.detectors import MARKER_ARRAY
from ekf_slam_ros.io.messages.lean_markers import LeanMarkers

_BURST = 30_000  # bytes decoded in a row, while the decoder is in the processor's cache


@cache
def known_types() -> Typestore:
    """The standard messages and the detectors'."""
    store = get_typestore(Stores.ROS2_JAZZY)
    for package, messages in LAYOUTS.items():
        for name, layout in messages.items():
            store.register(get_types_from_msg(layout.replace("; ", "\n"), f"{package}/msg/{name}"))
    return store


@dataclass
class Topic:
    type: str
    count: int


class Bag(Protocol):
    """Recorded messages, on disk or in memory."""

    topics: dict[str, Topic]
    damage: str | None
    """Why reading stopped early, if it did."""

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        """Topic and message, in the order of recording. An unreadable message is None."""


class _StoredBag:
    def __init__(self, reader: AnyReader, path: Path, damage: str | None) -> None:
        self._reader = reader
        self._path = path
        self.damage = damage
        self.topics: dict[str, Topic] = {}
        for connection in reader.connections:
            kind = connection.msgtype.replace("tf/msg/tfMessage", "tf2_msgs/msg/TFMessage")
            self.topics.setdefault(connection.topic, Topic(kind, 0)).count += connection.msgcount

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        connections = [c for c in self._reader.connections if c.topic in topics]
        readers = {kind: self._decoder(kind) for kind in {c.msgtype for c in connections}}
        burst, size = list[tuple[str, Any]](), 0
        # Damaged bytes raise whatever the storage library or decompressor underneath raises.
        try:
            for connection, _, raw in self._reader.messages(connections) if connections else ():
                try:
                    message = readers[connection.msgtype](raw)
                except Exception:
                    message = None
                burst.append((connection.topic, message))
                if (size := size + len(raw)) > _BURST:
                    yield from burst
                    burst, size = [], 0
        except Exception as error:
            self.damage = f"{self._path} is damaged ({error}); used what came before the damage"
        yield from burst

    def _decoder(self, kind: str) -> Callable[[bytes], Any]:
        decode = partial(self._reader.deserialize, typ=kind)
        if kind != MARKER_ARRAY or not self._reader.is2:
            return decode
        store = self._reader.typestore
        return LeanMarkers(decode, partial(store.serialize_cdr, typename=kind, little_endian=True))


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    if not path.exists():
        raise UserError(f"there is no bag at {path}")
    with ExitStack() as stack:
        parts, damage = _parts(path), None
        try:
            reader = _opened(parts)
        except Exception as error:
            folder = Path(stack.enter_context(TemporaryDirectory()))
            try:
                reader = _opened(_mended(parts, folder))
            except Exception:
                raise UserError(f"cannot read {path} as a bag: {error}") from None
            damage = f"{path} was cut short or not closed ({error}); used what it holds"
        stack.callback(reader.close)
        yield _StoredBag(reader, path, damage)


def _opened(parts: list[Path]) -> AnyReader:
    reader = AnyReader(parts, default_typestore=known_types())
    reader.open()
    return reader


def _mended(parts: list[Path], folder: Path) -> list[Path]:
    """The files that open by themselves, and repaired copies of the others."""
    usable = []
    for file in _storage_files(parts[0]) if parts[0].is_dir() else parts:
        with suppress(Exception):
            _opened([file]).close()
            usable.append(file)
            continue
        with suppress(Exception):
            if (copy := repaired(file, folder)) is not None:
                _opened([copy]).close()
                usable.append(copy)
    return usable


def _storage_files(folder: Path) -> list[Path]:
    return sorted([*folder.glob("*.mcap"), *folder.glob("*.db3")])


def _parts(path: Path) -> list[Path]:
    if path.name == "metadata.yaml":
        return [path.parent]
    if not path.is_dir() or (path / "metadata.yaml").exists():
        return [path]
    if (path / "bag" / "metadata.yaml").exists():
        return [path / "bag"]
    if files := _storage_files(path):
        return files
    raise UserError(f"{path} holds no bag: no metadata.yaml, .mcap or .db3 file")
