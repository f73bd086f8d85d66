"""Carries out `map.save`, and never loses a stored map. docs/reference/saving.md has the rules."""

import hashlib
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.maps.dated_copies import DatedCopies
from ekf_slam_ros.io.maps.map_file import encode_map, is_own_format
from ekf_slam_ros.io.text.writing import check_writable, locked, write_atomically
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap


@dataclass(frozen=True)
class Saved:
    """What a save did."""

    text: str
    path: Path | None = None
    """The file that was written."""
    needs_attention: bool = False
    backup: Path | None = None
    """Where that file's old content is kept."""


def digest_of(path: Path) -> str | None:
    """None if there is no such file, or it is empty."""
    try:
        data = path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}") from None
    return hashlib.sha256(data).hexdigest() if data else None


class MapStore:
    """One map file. Create this before loading the file, so that any later change is noticed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._digest = digest_of(path)
        """Of the file as it was last read or written."""
        self._has_written = False
        self._backup: Path | None = None
        """What the file held before this run first wrote it."""
        self._aside: Path | None = None
        self._count = self._asked_count = 0
        """The number of landmarks in the last save, and in the last that the user asked for."""
        self._protected = 0
        """The number that an earlier run of this process left in the file."""
        self._needs_asking = False
        """Whether the file is replaced only when the user asks."""

    def check(self, name: str = "'map.save'") -> None:
        """Raises `UserError` unless a map can be saved there. `name` is what gave the path."""
        if self.path.suffix.lower() in (".csv", ".tsv"):
            raise UserError(f"{name} writes YAML; name a .yaml file, not a survey")
        if self._digest is not None and not is_own_format(self.path):
            raise UserError(
                f"{name} would replace {self.path}, which is not a landmark map in YAML; "
                "name another file"
            )
        try:
            check_writable(self.path)
        except UserError as error:
            raise UserError(f"{name}: {error}") from None

    def save(self, landmark_map: LandmarkMap, objection: str = "", is_asked: bool = False) -> Saved:
        """Saves the map, or if there is an `objection` to replacing the file, saves it beside that.
        Raises `UserError` only if no place at all could be written."""
        count = len(landmark_map.landmarks)
        if not count and self._digest is not None:
            return Saved(f"left {self.path} as it is: no landmark is mapped yet")
        data, saved = encode_map(landmark_map), f"saved {count} landmarks to"
        try:
            with locked(self.path.parent):
                if digest_of(self.path) not in (None, self._digest):
                    objection = "something else has changed it since this run read it"
                if objection:
                    path = self._write_aside(self.path.parent, data)
                    return Saved(
                        f"{saved} {path}; left {self.path} as it is: {objection}", path, True
                    )
                if self._is_guarded(count, is_asked):
                    path = self.path.with_name(f"{self.path.stem}.partial{self.path.suffix}")
                    write_atomically(path, data)
                    larger = ", larger" * (count < self._protected)
                    return Saved(
                        f"{saved} {path}; {self.path} keeps an earlier{larger} map", path, True
                    )
                backup = self._replace(data)
        except UserError as error:
            path = self._write_elsewhere(data, error)
            return Saved(f"{error}; {saved} {path} instead", path, True)
        self._count, self._protected, self._needs_asking = count, 0, False
        self._asked_count = count if is_asked or self._asked_count else 0
        kept = f"; the earlier map is kept as {backup}" if backup else ""
        return Saved(f"{saved} {self.path}{kept}", self.path, backup=backup)

    def start_run(self, needs_asking: bool) -> None:
        """Notes that the coming maps do not build on the one in the file.

        With `needs_asking`, the file is replaced only when the user asks. Otherwise it is protected
        only from smaller maps, and only if the user had asked to save it.
        """
        if self._digest is not None:
            self._protected = max(
                self._protected, self._count if needs_asking else self._asked_count
            )
            self._needs_asking |= needs_asking
        self._has_written, self._backup, self._aside, self._asked_count = False, None, None, 0

    def withdraw(self) -> Saved | None:
        """Moves this run's automatic saves aside, and restores what the file held before."""
        if not self._has_written or self._asked_count:
            return None
        try:
            with locked(self.path.parent):
                if digest_of(self.path) != self._digest:
                    return None
                path = self._write_aside(self.path.parent, self.path.read_bytes())
                if self._backup is None:
                    self.path.unlink()
                else:
                    self._backup.replace(self.path)
        except OSError as error:
            raise UserError(f"cannot restore {self.path}: {error.strerror}") from None
        self._digest, self._has_written, self._backup = digest_of(self.path), False, None
        return Saved(f"moved this run's map to {path}; {self.path} is as it was before", path, True)

    def _is_guarded(self, count: int, is_asked: bool) -> bool:
        if self._needs_asking:
            return not is_asked or count < self._protected
        return not is_asked and count < self._protected

    def _replace(self, data: bytes) -> Path | None:
        """Returns the backup, if one was made."""
        is_first = not self._has_written and self._digest is not None and self.path.exists()
        backup = replace_keeping_backup(self.path, data) if is_first else None
        if not is_first:
            write_atomically(self.path, data)
        self._digest, self._has_written = hashlib.sha256(data).hexdigest(), True
        self._backup = backup or self._backup
        self._drop_aside()
        return backup

    def _write_aside(self, folder: Path, data: bytes) -> Path:
        """Each run has one such file, which its later saves replace."""
        copies = DatedCopies(folder / self.path.name, "aside")
        path = self._aside if self._aside and self._aside.parent == folder else copies.new_name()
        write_atomically(path, data)
        if path != self._aside:
            self._drop_aside()
            self._aside = path
            copies.prune()
        return path

    def _drop_aside(self) -> None:
        with suppress(OSError):
            if self._aside is not None:
                self._aside.unlink()
        self._aside = None

    def _write_elsewhere(self, data: bytes, cause: UserError) -> Path:
        ros_home = Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser()
        for folder in (ros_home / "ekf_slam", Path(tempfile.gettempdir())):
            with suppress(UserError), locked(folder):
                return self._write_aside(folder, data)
        raise UserError(f"{cause}; nor could the map be saved in {ros_home} or {folder}")


def replace_keeping_backup(path: Path, data: bytes) -> Path:
    """Returns the dated name under which the old content is kept."""
    copies = DatedCopies(path, "backup")
    backup = copies.new_name()
    try:
        os.link(path, backup)  # takes no space; the new content is written as another file
    except OSError:  # FAT has no links
        write_atomically(backup, path.read_bytes())
    try:
        write_atomically(path, data)
    except UserError:
        if digest_of(path) == digest_of(backup):
            backup.unlink()
        raise
    copies.prune()
    return backup
