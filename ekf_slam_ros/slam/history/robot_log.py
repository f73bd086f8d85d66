"""One robot's journal, copied, and turned into the smoother's steps and readings."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ekf_slam_ros.geometry.arrays import Array, Indices, Mask
from ekf_slam_ros.models.motion import changed_variance
from ekf_slam_ros.models.quantities import (
    FIXES,
    HEADINGS,
    LANDMARK_BIASES,
    LINES,
    ONLINE_BIASES,
    POINTS,
    RANGES,
    RANGING_SCALE,
    SENSOR_BIASES,
    TIME_OFFSET,
    key_of,
    uncentred,
)
from ekf_slam_ros.settings.definitions import prefix_of
from ekf_slam_ros.slam.history.change_variables import with_jumps, with_knocks, with_tag_sizes
from ekf_slam_ros.slam.state.journal import Table
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot
from ekf_slam_ros.smoothing.corrections import corrected
from ekf_slam_ros.smoothing.evidence import BiasPrior, Readings, Steps

_MAX_SHARE = 0.999


class RobotLog:
    """Stamps are on the robot's own clock, except the readings', to which `shift` is added."""

    def __init__(self, robot: Robot) -> None:
        journal = robot.journal
        assert journal is not None
        self.name, self.settings, self.shift = robot.name, robot.settings, 0.0
        self.stamp, self.pose = robot.waypoint.stamp, robot.pose.copy()
        self.calibration, self.epoch = robot.calibration.lasting, robot.epoch
        self.calibration_start, self.calibration_variance = robot.calibration.prior
        self.start, self.checkpoint = journal.start, journal.checkpoint
        self.steps, self._poses = journal.steps.records(), journal.poses.records()
        self.sightings = {
            k: (_with_rises(v, robot.biases[k].rises()), v.labels[:])
            for k, v in journal.sightings.items()
        }
        self.teammate_sightings = {
            k: (v.records(), v.labels[:]) for k, v in journal.teammate_sightings.items()
        }
        self.fixes = {name: table.records() for name, table in journal.fixes.items()}
        self._excess = {
            name: robot.state.value(robot.rows.block(name, RANGING_SCALE).start)
            for name in {*self.sightings, *self.teammate_sightings}
            if not self.settings.sensor[name].use_bearing
        }
        self._noise_change = robot.odometry_noise.change
        self._persistence = {name: own.persistence for name, own in robot.noise.items()}
        self._biases = {
            name: uncentred(own.values(), own.means) for name, own in robot.biases.items()
        }
        self._of_landmarks = {name: own.of_landmarks.priors() for name, own in robot.biases.items()}
        self.given, self.breaks = journal.given_poses[:], journal.breaks[:]

    @property
    def end(self) -> float:
        return float(self.steps["end"][-1])

    def path(self) -> Array:
        path = np.column_stack([self._poses["stamp"], self._poses["pose"]])
        path = np.vstack([path[path[:, 0] < self.stamp], [self.stamp, *self.pose]])
        return path[path[:, 0].argsort(kind="stable")]

    def odometry(self) -> Steps:
        steps = self.steps
        stamps = np.append(self.start, steps["end"])
        kept = (np.diff(stamps) / (steps["end"] - steps["start"]))[:, None]
        arcs, variances, steady = (steps[name] * kept for name in ("arc", "variance", "steady"))
        gyro = np.column_stack([steps["seconds"] * kept[:, 0], steps["by_gyro"]])
        if self._noise_change is not None:
            changed = changed_variance(arcs.T, variances.T, self._noise_change, gyro[:, 1])
            variances = np.transpose(changed).clip(0)
        return Steps(stamps, arcs, variances, steady, gyro)

    def readings(
        self,
        sensor: str,
        records: Array,
        numbers: Indices,
        is_line: Mask,
        is_posed: Mask,
        landmarks: Sequence[Landmark] = (),
        biases: list[BiasPrior] | None = None,
    ) -> Iterator[Readings]:
        """The sightings as readings, by kind. `numbers` index what each one saw, in
        `landmarks` if given. Their biases are appended to `biases`."""
        settings, (share, reach) = self.settings.sensor[sensor], self._persistence[sensor]
        headed = is_posed & ~is_line & np.isfinite(records["measured"][:, 2])
        groups = [(POINTS, ~is_line, [0, 1]), (HEADINGS, headed, [2])]
        groups.append((LINES, is_line, [0, 2]))
        for kind, rows, parts in groups if settings.use_bearing else [(RANGES, ~is_line, [0])]:
            chosen, own = records[rows], {}
            measured, variances = chosen["measured"][:, parts], chosen["variance"][:, parts]
            if kind == LINES:
                measured[:, 0] = 0.0
            elif kind == RANGES:
                measured += chosen["range_correction"][:, None]
                own = (
                    {}
                    if biases is None
                    else self._with_biases(sensor, measured, numbers[rows], landmarks, biases)
                )
                measured /= 1 + self._excess[sensor]
                if len(later := variances[len(variances) // 2 :]):  # once the noise was learnt
                    variances = variances.clip(later.min())
            found = Readings(
                prefix_of(self.name) + sensor,
                kind,
                reach,
                chosen["stamp"] + self.shift,
                numbers[rows],
                chosen["point" if kind == LINES else "origin"],
                measured,
                variances,
                np.full(measured.shape, share),
                chosen["trusted"] > 0,
                chosen["mount"],
                chosen["view"],
                chosen["size"],
                chosen["rise"] if "rise" in (chosen.dtype.names or ()) else 0.0,
                **own,
            )
            if kind != RANGES and biases is not None:
                found = with_knocks(found, chosen["jump"], biases)
            found = self._as_learnt(sensor, found, chosen["applied"])
            if kind == POINTS and biases is not None:
                found = with_tag_sizes(found, [own.range_scale for own in landmarks], biases)
            yield found

    def fix_readings(self, sensor: str, biases: list[BiasPrior]) -> Readings:
        """The offsets of those that have jumped are appended to `biases`."""
        fixes = self.fixes[sensor]
        variances = fixes["white"] + fixes["correlated"]
        found = Readings(
            prefix_of(self.name) + sensor,
            FIXES,
            self.settings.sensor[sensor].wander_time,
            fixes["stamp"] + self.shift,
            np.zeros(len(fixes), dtype=int),
            fixes["antenna"],
            fixes["position"],
            variances,
            np.minimum(fixes["correlated"] / variances, _MAX_SHARE),
            fixes["trusted"] > 0,
            fixes["antenna"],
            np.zeros((len(fixes), 2)),
            fixes["stated"],
            ages=fixes["decay"] * self.settings.sensor[sensor].wander_time,
        )
        found = with_jumps(found, fixes["jump"], biases)
        return self._as_learnt(
            sensor, found, np.outer(fixes["shift"], [item is TIME_OFFSET for item in ONLINE_BIASES])
        )

    def _with_biases(
        self,
        sensor: str,
        ranges: Array,
        numbers: Indices,
        landmarks: Sequence[Landmark],
        biases: list[BiasPrior],
    ) -> dict[str, Any]:
        """Corrects the ranges for their landmarks' biases as they are known now. Gives the fields
        of `Readings` that make them variables, if the filter has found any."""
        seen, places = np.unique(numbers, return_inverse=True)
        given, known, priors = self.settings.sensor[sensor], self._of_landmarks[sensor], []
        for number, item in product(seen.tolist(), LANDMARK_BIASES):
            name = landmarks[number].id
            key, value = key_of(item, name), given.of_landmark(item, name)
            priors.append(
                BiasPrior(prefix_of(self.name) + sensor, key, *known.get(key, (value, value, 0.0)))
            )
        columns = places[:, None] * len(LANDMARK_BIASES) + np.arange(len(LANDMARK_BIASES))
        jacobians = np.zeros(columns.shape)
        for place, item in enumerate(LANDMARK_BIASES):
            jacobians[:, place] = item.by_range(ranges[:, 0], 0.0) if item.by_range else 0.0
        applied = np.array([item.applied for item in priors])[columns]
        ranges -= (jacobians * applied).sum(axis=1, keepdims=True)
        if not any(item.variance for item in priors):
            return {}
        first = len(biases)
        biases += priors
        jacobians /= 1 + self._excess[sensor]
        return {"biases": first + columns, "bias_jacobians": jacobians[:, None]}

    def _as_learnt(self, sensor: str, readings: Readings, applied: Array) -> Readings:
        """The readings, corrected by the biases' final estimates instead of those `applied`
        then."""
        given, now = self.settings.sensor[sensor], self._biases[sensor]
        if not (any(now.values()) or applied.any()):
            return readings
        start = {item: 0.0 if item.by_pose else getattr(given, item.name) for item in SENSOR_BIASES}
        then = {item: start[item] + own for item, own in zip(ONLINE_BIASES, applied.T, strict=True)}
        readings = corrected(readings, start | then, start | {k: start[k] + now[k] for k in now})
        readings.stamps = readings.stamps.clip(self.start + self.shift, self.end + self.shift)
        return readings.select(readings.stamps.argsort(kind="stable"))


def _with_rises(table: Table, rises: Mapping[Landmark, float]) -> Array:
    """A copy of the sightings, with a field for their landmarks' `rises` if there are any."""
    if not rises:
        return table.records()
    by_label: dict[object, float] = {landmark.id: rise for landmark, rise in rises.items()}
    by_label.update(rises.items())
    rows = np.reshape(table.values, (len(table), table.layout.itemsize // 8))
    rows = np.column_stack([rows, [by_label.get(label, 0.0) for label in table.labels]])
    return rows.view([*table.layout.descr, ("rise", float)])[:, 0]
