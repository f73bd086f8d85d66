"""Reading bags: ROS 2 in MCAP or SQLite, as a folder or a file, compressed or not, and ROS 1."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol

from ekf_slam_ros.errors import UserError, reason_of
from ekf_slam_ros.io.bags.repair import repaired
from ekf_slam_ros.io.bags.storage import Storage, is_recorded, unpacked
from ekf_slam_ros.io.discovery.topics import Topic
from ekf_slam_ros.io.messages.router import full_type
from ekf_slam_ros.io.text.files import parse_yaml, read_text

_BURST = 30_000  # bytes decoded in a row, while the decoder is in the processor's cache
_STORAGE = re.compile(r".*\.(mcap|db3)(\.zstd?)?")


class Bag(Protocol):
    """Recorded messages, on disk or in memory."""

    topics: dict[str, Topic]
    damage: str | None
    """Why reading stopped early, if it did."""

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        """Topic and message, in the order of recording. An unreadable message is None.

        The caller may remove a topic from `topics` while iterating.
        """


class _StoredBag:
    def __init__(self, storage: Storage, path: Path, damage: str | None) -> None:
        self._storage, self._path, self.damage = storage, path, damage
        self.topics: dict[str, Topic] = {}
        for connection in storage.connections:
            kind = full_type(connection.msgtype).replace(
                "tf/msg/tfMessage", "tf2_msgs/msg/TFMessage"
            )
            self.topics.setdefault(connection.topic, Topic(kind, 0)).count += connection.msgcount
            if not is_recorded(connection) and storage.types_of(connection) is None:
                self.topics[connection.topic].problem = (
                    f"the bag does not define {kind}; source the workspace that has it, or put "
                    f"{kind.rpartition('/')[2]}.msg and those that it uses in the bag's folder"
                )

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, Any]]:
        decoders: dict[str, Callable[[bytes], Any]] = {}
        for connection in self._storage.connections:
            if connection.topic in topics and connection.msgtype not in decoders:
                with suppress(Exception):  # a definition that cannot be parsed
                    decoders[connection.msgtype] = self._storage.decoder(connection)
        burst, size = list[tuple[str, Any]](), 0
        # Damaged bytes raise whatever the storage library or decompressor underneath raises.
        try:
            for connection, _, raw in self._storage.messages(topics):
                if connection.topic not in topics:
                    continue
                try:
                    message = decoders[connection.msgtype](raw)
                except Exception:
                    message = None
                burst.append((connection.topic, message))
                if (size := size + len(raw)) > _BURST:
                    yield from burst
                    burst, size = [], 0
        except Exception as error:
            why = reason_of(error)
            self.damage = f"{self._path} is damaged ({why}); used what came before the damage"
        yield from burst


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    if not path.exists():
        raise UserError(f"there is no bag at {path}")
    with ExitStack() as stack:
        folder, (files, damage) = Path(stack.enter_context(TemporaryDirectory())), _files(path)
        beside = files[0].parent
        try:
            files = [unpacked(file, folder) for file in files]
            storage = Storage(files, beside)
        except Exception as error:
            cause = reason_of(error)
            try:
                storage = Storage(_repaired_files(files, folder / "mended"), beside)
            except Exception:
                raise UserError(f"cannot read {path} as a bag: {cause}") from None
            damage = f"{path} was cut short or not closed ({cause}); used what it holds"
        stack.callback(storage.close)
        yield _StoredBag(storage, path, damage)


def _repaired_files(files: list[Path], folder: Path) -> list[Path]:
    """The files that open by themselves, and repaired copies of the others."""
    folder.mkdir()
    usable = []
    for file in files:
        with suppress(Exception):
            Storage([file]).close()
            usable.append(file)
            continue
        with suppress(Exception):
            if (copy := repaired(file, folder)) is not None:
                Storage([copy]).close()
                usable.append(copy)
    return usable


def _files(path: Path) -> tuple[list[Path], str | None]:
    """A bag's storage files, and what is missing of those that its metadata lists."""
    path = path.parent if path.name == "metadata.yaml" else path
    if not path.is_dir():
        return [path], None
    if not (path / "metadata.yaml").exists() and (path / "bag" / "metadata.yaml").exists():
        path = path / "bag"
    with suppress(UserError, KeyError, TypeError):
        about = parse_yaml(read_text(path / "metadata.yaml"), path)["rosbag2_bagfile_information"]
        listed = [path / Path(name).name for name in about["relative_file_paths"]]
        if present := [file for file in listed if file.exists()]:
            absent = ", ".join(file.name for file in listed if file not in present)
            return present, f"{path} lacks {absent}; used what it holds" if absent else None
    found = sorted(file for file in path.iterdir() if _STORAGE.fullmatch(file.name))
    if files := [file for file in found if file.with_suffix("") not in found]:
        return files, None
    if len(ros1 := [*path.glob("*.bag")]) == 1:
        return ros1, None
    raise UserError(f"{path} holds no bag: no .mcap or .db3 file, nor a single .bag")
