"""The filter's inputs and estimates, recorded for the smoother."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ekf_slam_ros.filters.atlas import Atlas
from ekf_slam_ros.filters.stochastic_map import Block
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import compose, difference, inverse, transform_points
from ekf_slam_ros.geometry.spatial import OPTICAL_IN_BODY
from ekf_slam_ros.models.quantities import MOUNT_YAW, ONLINE_BIASES, uncentred
from ekf_slam_ros.slam.inputs.odometry.steps import Step
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.inputs.records import LandmarkId
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.local_map import LocalMap

STEP = np.dtype(
    [
        ("end", float),
        ("start", float),
        *[(name, float, 3) for name in ("arc", "variance", "steady")],
        ("seconds", float),
        ("by_gyro", float),
    ]
)
SIGHTING = np.dtype(
    [
        *[(name, float) for name in ("stamp", "trusted", "size")],
        *[(name, float, 2) for name in ("view", "mount", "origin", "point")],
        *[(name, float, 3) for name in ("measured", "variance")],
        ("applied", float, len(ONLINE_BIASES)),
        ("range_correction", float),
        ("jump", float),
    ]
)
"""Sightings with the same `jump` share one unknown turn of their sensor, unless it is zero."""
FIX = np.dtype(
    [
        *[(name, float) for name in ("stamp", "trusted", "stated", "shift", "decay", "jump")],
        *[(name, float, 2) for name in ("position", "antenna", "white", "correlated")],
    ]
)
"""Fixes with the same `jump` share one unknown offset, unless it is zero."""
_POSE = np.dtype([("stamp", float), ("pose", float, 3)])
_MOMENT = 1e-3  # s


class Table:
    """Packed records whose first field is a stamp, oldest first."""

    def __init__(self, layout: "np.dtype[np.void]") -> None:
        self.values, self.layout = array("d"), layout
        self.labels: list[Landmark | LandmarkId] = []
        """What each sighting is of."""
        self._width = layout.itemsize // 8

    def __len__(self) -> int:
        return len(self.values) // self._width

    def records(self) -> Array:
        """A copy."""
        return np.array(self.values).view(self.layout)

    def forget_before(self, stamp: float) -> None:
        count = bisect_left(self.values[:: self._width], stamp)
        del self.values[: count * self._width], self.labels[:count]


@dataclass(eq=False)
class Checkpoint:
    """The filter's estimate of a local map and its robots: the prior that replaces older
    records."""

    atlas: Atlas
    robots: dict[str, tuple[float, Block, Block]]
    """By name, each robot's stamp and the blocks of its pose and calibration."""
    landmarks: list[Landmark]
    """Those that were open."""
    is_void: bool = False

    @classmethod
    def of(cls, local: LocalMap) -> "Checkpoint":
        robots = {r.name: (r.waypoint.stamp, r.block, r.calibration.block) for r in local.robots}
        landmarks = [item for item in local.open_landmarks() if not item.exact]
        return cls(local.submaps.frozen_atlas(), robots, landmarks)


@dataclass
class Journal:
    steps: Table = field(default_factory=lambda: Table(STEP))
    poses: Table = field(default_factory=lambda: Table(_POSE))
    sightings: dict[str, Table] = field(default_factory=dict)
    teammate_sightings: dict[str, Table] = field(default_factory=dict)
    """Sightings of teammates, labelled with their names."""
    fixes: dict[str, Table] = field(default_factory=dict)
    given_poses: list[tuple[float, Array, Array]] = field(default_factory=list)
    breaks: list[tuple[float, ...]] = field(default_factory=list)
    """Start, end, and the variances of `x, y, yaw` that the odometry may have missed."""
    mounts: dict[str, Array | None] = field(default_factory=dict)
    """Each sensor's pose on the base, with x as the middle of its view; None if that varies."""
    start: float = math.inf
    checkpoint: Checkpoint | None = None
    """For `start`, once older records have been forgotten."""
    entries: int = 0
    """Steps, sightings and fixes since the newest checkpoint."""
    _next: Checkpoint | None = None

    def begin(self, stamp: float) -> None:
        self.start, self.given_poses = stamp, [(stamp, np.zeros(3), np.zeros((3, 3)))]

    def add_step(self, step: Step) -> None:
        self.steps.values.extend((step.end, step.start, *step.arc, *step.variance, *step.steady))
        self.steps.values.extend((step.seconds, step.by_gyro))
        self.entries += 1

    def add_pose(self, stamp: float, pose: Array) -> None:
        self.poses.values.extend((stamp, *pose.tolist()))

    def add_mount(self, sensor: str, mount: Array, record: object) -> None:
        mount = mount @ OPTICAL_IN_BODY.T if getattr(record, "optical", False) else mount
        first = self.mounts.setdefault(sensor, mount)
        if first is not None and first is not mount and abs(first - mount).max() > 1e-6:
            self.mounts[sensor] = None

    def add_sightings(
        self,
        stamp: float,
        frame: PlanarFrame,
        sightings: Sequence[int],
        of: Sequence[Landmark | LandmarkId],
        trusted: Sequence[bool],
        of_teammates: bool = False,
    ) -> None:
        tables = self.teammate_sightings if of_teammates else self.sightings
        if frame.sensor not in tables:
            tables[frame.sensor] = Table(SIGHTING)
        table, rest = tables[frame.sensor], [math.nan] * (3 - frame.measured.shape[1])
        origins, points = frame.origins.tolist(), frame.points.tolist()
        measured, variances = frame.measured.tolist(), frame.variances.tolist()
        mount, views = frame.sensor_in_base[:2, 3].tolist(), frame.views.tolist()
        applied = uncentred(frame.applied, frame.means).values()
        for i, taken in zip(sightings, trusted, strict=True):
            seen = mount + origins[i] + points[i] + measured[i] + rest + variances[i] + rest
            table.values.extend((stamp, taken, frame.shapes[i].size, *views[i], *seen, *applied))
            table.values.extend((frame.range_corrections[i] if frame.range_corrections else 0, 0))
        table.labels += of
        self.entries += len(of)

    def add_knock(
        self, sensor: str, onset: float, within: float, before: float, after: float
    ) -> None:
        """The smoother corrects all sightings for the mount's last yaw. Those before and after the
        onset count as already corrected by these angles, and those `within` some seconds of it as
        likely outliers."""
        if table := self.sightings.get(sensor):
            records = np.frombuffer(table.values, SIGHTING)
            is_before = records["stamp"] < onset
            applied = records["applied"][:, [*ONLINE_BIASES].index(MOUNT_YAW)]
            applied += np.where(is_before, before, after)
            records["jump"][is_before & (records["jump"] == 0)] = records["jump"].max() + 1
            records["trusted"][abs(records["stamp"] - onset) < within] = False

    def fixes_of(self, sensor: str) -> Array:
        """To be changed in place, before the next is added."""
        return np.frombuffer((self.fixes.get(sensor) or Table(FIX)).values, FIX)

    def add_fix(
        self, sensor: str, stamp: float, trusted: bool, numbers: Sequence[float], *pairs: Array
    ) -> None:
        """The numbers and the pairs are those of `FIX`."""
        table = self.fixes.setdefault(sensor, Table(FIX))
        table.values.extend((stamp, trusted, *numbers, *np.concatenate(pairs).tolist()))
        self.entries += 1

    def add_break(self, since: float, now: float, variances: Array) -> None:
        """Records extra variance for motion that the odometry missed between those times."""
        since = min(max(since, self.start), now - _MOMENT)
        self.breaks.append((since, now, *variances.tolist()))

    def add_jump(self, since: float, now: float, before: Array, after: Array) -> None:
        self.add_pose(now - _MOMENT, before)
        gap = difference(after, before)
        self.add_break(since, now, np.array([gap[:2] @ gap[:2]] * 2 + [gap[2] ** 2]))

    def move_frame(self, before: Array, after: Array) -> None:
        """Moves the whole recorded path rigidly, which voids its given poses and checkpoints."""
        old_in_new = compose(after, inverse(before))
        poses = np.frombuffer(self.poses.values).reshape(-1, 4)
        poses[:, 1:3] = transform_points(old_in_new, poses[:, 1:3])
        poses[:, 3] += old_in_new[2]
        self.given_poses, self.checkpoint = [], None
        if self._next is not None:
            self._next.is_void = True

    def turn_over(self, checkpoint: Checkpoint, robot: str) -> None:
        """Forgets what came before the previous checkpoint."""
        previous, self._next, self.entries = self._next, checkpoint, 0
        if previous is None:
            return
        self.checkpoint, self.start = (
            None if previous.is_void else previous,
            previous.robots[robot][0],
        )
        self.poses.forget_before(self.start)
        kinds = self.sightings, self.teammate_sightings, self.fixes
        for table in (self.steps, *(table for kind in kinds for table in kind.values())):
            table.forget_before(math.nextafter(self.start, math.inf))
        self.given_poses = [item for item in self.given_poses if item[0] > self.start]
        self.breaks = [item for item in self.breaks if item[1] > self.start]


def turn_over(local: LocalMap) -> None:
    """Checkpoints all robots of a map at once, since their estimates are correlated."""
    checkpoint = Checkpoint.of(local)
    for robot in local.robots:
        if robot.journal is not None:
            robot.journal.turn_over(checkpoint, robot.name)
