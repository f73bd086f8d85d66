"""Replays one case and scores it. docs/results.md defines the figures."""

import io
import time
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ekf_slam_ros.cli.out_folder import write_results
from ekf_slam_ros.diagnosis.findings import GOOD
from ekf_slam_ros.errors import UnusableInputError, UserError
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.frame_tree import FrameTree
from ekf_slam_ros.geometry.pose import as_pairs, poses_at, transform_points
from ekf_slam_ros.geometry.rigid_fit import rigid_fit
from ekf_slam_ros.geometry.tangent_plane import TangentPlane
from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.messages.robot_messages import FIXES, read_fix, read_transform
from ekf_slam_ros.perception.scan_features import CORNER
from ekf_slam_ros.replay import Result, replay
from ekf_slam_ros.report.contents import RobotReport, report_of
from ekf_slam_ros.report.scores import confidently_wrong, coverage, map_error, path_error, rms
from ekf_slam_ros.settings.live import LiveSettings
from ekf_slam_ros.slam.inputs.records import second_place
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap
from scoring.cases import Case, Truth
from scoring.localized import localized_figures

Figures = dict[str, Any]
VERDICTS = "good", "check", "bad", "refused", "crashed"
_MAX_GAP = 1.0  # s
_ICP_STEPS, _OFFSET = 20, 5.0  # and m
_SMALL = 20.0  # m across, of a map that is seen whole from its middle


def score(case: Case, out: Path) -> Figures:
    started, unheard = time.perf_counter(), io.StringIO()
    try:
        with redirect_stdout(unheard), redirect_stderr(unheard), case.open() as opened:
            bag, settings, truth = opened
            given = settings.discovered | settings.given
            result = replay(bag, settings, trace=True, record=case.is_real)
            figures = figures_of(bag, result, truth)
            (out / case.folder).mkdir(parents=True, exist_ok=True)
            write_results(result, out / case.folder)
            if case.is_real:
                figures |= smoothed_figures(result, truth)
            if case.is_real and "map" in figures and case.row.startswith("plain/"):
                figures |= _by_odometry_alone(bag, given, result, truth)
    except Exception as error:
        outcome = "refused" if isinstance(error, UserError) else "crashed"
        return {"verdict": outcome, "reason": str(error), "seconds": time.perf_counter() - started}
    return figures | {"seconds": result.summary["timings"]["replay_seconds"]}


def figures_of(bag: Bag, result: Result, truth: Truth) -> Figures:
    datum = result.map.datum or truth.datum
    paths = {name: about(datum, path, truth.datum) for name, path in truth.paths.items()}
    report, is_tied = report_of(result, "", paths), result.robot.map.anchored
    each = [_of_robot(robot, fit=not is_tied) for robot in report.robots]
    figures: Figures = {
        key: float(np.mean([own[key] for own in each if key in own]))
        for key in dict.fromkeys(key for own in each for key in own)
    }
    figures |= _localized(report.robots[0], result, truth)
    figures |= _of_map("map", result.map, truth)
    if truth.map is not None and "map" in figures:
        figures["landmarks"] = float(len(surveyed(result.map, truth.map).landmarks))
    first = report.robots[0]
    if paths and len(gaps := _gaps_to_fixes(bag, paths[first.name], datum)):
        figures["fixes"] = rms(gaps)
    elif result.map.datum is not None and len(gaps := _gaps_to_fixes(bag, first.placed, datum)):
        figures["gap_to_fixes"] = float(np.median(gaps))
    causes = [item.cause for item in result.findings if item.level != GOOD or item.remedy]
    return figures | {"verdict": result.summary["verdict"], "causes": [*dict.fromkeys(causes)]}


def smoothed_figures(result: Result, truth: Truth) -> Figures:
    """Smooths the run. The path is scored over the same time as the live one."""
    result.smooth()
    datum, errors = result.map.datum or truth.datum, []
    paths = {name: about(datum, path, truth.datum) for name, path in truth.paths.items()}
    for robot in report_of(result, "", paths).robots:
        if robot.truth is not None and robot.smoothed is not None and len(robot.placed):
            rows = robot.smoothed[robot.smoothed[:, 0] >= robot.placed[0, 0]]
            is_tied = result.robot.map.anchored
            errors.append(path_error(_covered(rows, robot.truth), robot.truth, not is_tied))
    figures = {"smoothed_path": float(np.mean(errors))} if errors else {}
    return figures | _of_map("smoothed_map", result.map, truth)


def _by_odometry_alone(bag: Bag, given: dict[str, Any], live: Result, truth: Truth) -> Figures:
    """The map's error if the odometry is taken as the true pose."""
    if given.get("map.load") or len(live.runs) > 1:
        return {}
    alone = replay(bag, LiveSettings(given | {"mode": "mapping"}))
    placed = report_of(live, "", {}).robots[0].placed
    in_live = rigid_fit(poses_at(alone.trajectory, placed[:, 0])[:, :2], placed[:, 1:3])
    points = [replace(i, mean=transform_points(in_live, i.mean[:2])) for i in alone.map.points]
    return _of_map("odometry_map", LandmarkMap(points), truth)


def _of_map(name: str, mapped: LandmarkMap, truth: Truth) -> Figures:
    if truth.map is None or not (points := surveyed(mapped, truth.map)).landmarks:
        return {}
    if truth.is_partial and all(item.id is None for item in points.landmarks):
        return {name: _error_of_pairs(points, truth.map)}
    return {name: map_error(points, truth.map)}


def _error_of_pairs(mapped: LandmarkMap, survey: LandmarkMap) -> float:
    """Of the landmarks that are each other's nearest and near, after ICP. A real survey lacks some
    things that a detector finds."""
    ours, theirs = (np.array([i.mean[:2] for i in side.points]) for side in (mapped, survey))
    gaps = (theirs[:, None] - ours).reshape(-1, 2)
    shifts = gaps[np.hypot(*gaps.T) < _OFFSET]  # as a receiver's bias shifts the whole map
    fits = [cKDTree(theirs).query(ours + shift)[0].clip(max=1.0).sum() for shift in shifts]
    ours += shifts[np.argmin(fits)] if fits else 0.0
    for _ in range(_ICP_STEPS):
        (apart, nearest), back = cKDTree(theirs).query(ours), cKDTree(ours).query(theirs)[1]
        is_near = apart <= max(_OFFSET / 2, np.median(apart))
        paired = np.flatnonzero(is_near & (back[nearest] == np.arange(len(ours))))
        ours = transform_points(rigid_fit(ours[paired], theirs[nearest[paired]]), ours)
    return rms(np.linalg.norm(ours[paired] - theirs[nearest[paired]], axis=1))


def _of_robot(robot: RobotReport, fit: bool) -> dict[str, float]:
    figures = {"placed": len(robot.placed) / len(robot.rows)}
    if robot.truth is not None:
        figures["odometry"] = path_error(robot.trace.odometry.rows(), robot.truth)
        if len(rows := _covered(robot.placed, robot.truth)) > 1:
            figures["path"] = path_error(rows, robot.truth, fit)
            figures["stated"] = float(np.median(np.sqrt(rows[:, 4] + rows[:, 7])))
            figures["inside"] = coverage(rows, robot.truth)
            figures["wrong"] = float(confidently_wrong(rows, robot.truth).mean())
    return figures


def _localized(robot: RobotReport, result: Result, truth: Truth) -> dict[str, float]:
    if robot.truth is None or len(rows := robot.placed) < 2:
        return {}
    status = robot.trace.status.rows()
    if len(status := _covered(status[status[:, 0] >= rows[0, 0]], robot.truth)) < 2:
        return {}
    places = [item.mean[:2] for item in result.map.landmarks]
    is_small = truth.map is not None and np.ptp(places or [np.zeros(2)], axis=0).max() < _SMALL
    is_settled = is_small or not result.world.home.may_grow
    return localized_figures(status, rows, robot.truth, bool(places), is_settled)


def _covered(rows: Array, truth: Array) -> Array:
    """Those that lie within the truth, and not in a gap that it would be interpolated over."""
    gaps = np.diff(truth[:, 0], prepend=-np.inf, append=np.inf)
    longest = max(_MAX_GAP, 5 * np.median(gaps))
    return rows[gaps[truth[:, 0].searchsorted(rows[:, 0] + 1e-4)] <= longest]


def about(datum: TangentPlane, path: Array, own: TangentPlane) -> Array:
    """A true path, about the datum that the run chose."""
    if datum == own:
        return path
    places = [datum.to_map(*own.to_geodetic(x, y))[:2] for x, y in path[:, 1:3].tolist()]
    return np.column_stack([path[:, 0], places, path[:, 3]])


def surveyed(mapped: LandmarkMap, survey: LandmarkMap) -> LandmarkMap:
    """The landmarks that a survey can speak of. None holds corners."""
    ids = {item.id for item in survey.points}
    ids |= {*map(second_place, ids)}
    found = mapped.points
    if any("/" in str(item.id) for item in found):  # the survey does not number them so
        found = [replace(item, id=None) for item in found]
    points = [i for i in found if i.kind != CORNER and (i.id is None or i.id in ids)]
    return LandmarkMap(points if ids and len(points) > 1 else [])


def _gaps_to_fixes(bag: Bag, path: Array, datum: TangentPlane) -> Array:
    """From each valid fix of the first receiver to where the antenna was on that path."""
    receivers = [name for name, topic in bag.topics.items() if topic.type in FIXES]
    if not receivers or not len(path):
        return np.zeros(0)
    tree, fixes, base = FrameTree(), [], ""
    for topic, message in bag.messages({*receivers[:1], *{"/tf_static"} & bag.topics.keys()}):
        with suppress(UnusableInputError):
            if topic == receivers[0]:
                fixes.append(read_fix(message))
                continue
            for link in (read_transform(item, True, print) for item in message.transforms):
                tree.add(link.parent, link.child, link.child_in_parent, None)
                base = base or link.parent
    stamps = np.array([fix.stamp for fix in fixes])
    known = set(_covered(stamps[:, None], path)[:, 0])
    if not (fixes := [f for f in fixes if (f.latitude or f.longitude) and f.stamp in known]):
        return np.zeros(0)
    mount = tree.lookup(base, fixes[0].frame, fixes[0].stamp)
    poses = poses_at(path, np.array([fix.stamp for fix in fixes]))
    arms = (0j if mount is None else complex(*mount[:2, 3])) * np.exp(1j * poses[:, 2])
    places = [datum.to_map(fix.latitude, fix.longitude, fix.altitude)[:2] for fix in fixes]
    return np.linalg.norm(poses[:, :2] + np.nan_to_num(as_pairs(arms)) - places, axis=1)
