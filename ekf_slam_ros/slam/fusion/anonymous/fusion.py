"""Fuses one sensor's sightings that carry no id: points, cylinders, corners and lines."""

import cmath
import math
from dataclasses import dataclass, replace

from ekf_slam_ros.association.candidates import Candidate, Candidates
from ekf_slam_ros.association.existence import is_proved
from ekf_slam_ros.perception.scan_features import CORNER, CYLINDER, LINE
from ekf_slam_ros.slam.fusion.anonymous.corroboration import Corroboration
from ekf_slam_ros.slam.fusion.anonymous.map_management import MapManager
from ekf_slam_ros.slam.fusion.anonymous.matching import (
    NO_INFLATION,
    Association,
    Inflation,
    associate,
)
from ekf_slam_ros.slam.fusion.anonymous.nearby import Nearby, Surroundings
from ekf_slam_ros.slam.fusion.anonymous.scans import ScanSelector
from ekf_slam_ros.slam.fusion.anonymous.sliding_lines import with_line_biases
from ekf_slam_ros.slam.fusion.anonymous.submap_prefetch import SubmapPrefetch
from ekf_slam_ros.slam.fusion.new_landmarks import add_shaped_landmark
from ekf_slam_ros.slam.fusion.steps import Fusion
from ekf_slam_ros.slam.inputs.health import USED
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.recovery.arbiter import Arbiter
from ekf_slam_ros.slam.recovery.patterns import PatternSource
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.landmark_updates import (
    fuse_sightings,
    learn_noise,
    note_match,
)
from ekf_slam_ros.slam.state.placing import reopen
from ekf_slam_ros.slam.state.unnamed import ScanPlane

MAX_USED = 30
"""Sightings per frame; the nearest are taken."""

_RETRY_INFLATIONS = Inflation(16.0), Inflation(4.0, 0.3**2, 0.1**2)  # map drift; wheel slip
_MIN_MATCHES = 3  # fewer may fit by chance
_MIN_SHARE = 0.6  # of a frame, that must match a loaded map to confirm the pose in it
_NARROWEST = 0.5  # rad to either side, as a webcam sees
_MEMORY = 100  # frames
_CONFIRM_TIME = 0.35  # s; long enough for a walking person to leave the spot


@dataclass(slots=True)
class _Matches:
    frame: PlanarFrame
    sightings: list[int]
    nearby: Nearby
    found: Association


class AnonymousFusion(Fusion[PlanarFrame, _Matches]):
    def __init__(self, name: str, arbiter: Arbiter) -> None:
        robot, health = self._robot, self._health = arbiter.robot, arbiter.health
        self._candidates = Candidates()
        self._corroboration = Corroboration()
        self._manager = MapManager(name, robot, health)
        self._plane = ScanPlane(name, arbiter.laser_heights)
        self._source = PatternSource(name, arbiter, self._plane)
        self._prefetch, self._surroundings = SubmapPrefetch(robot), Surroundings(robot)
        self._name, self._repeats_errors = name, robot.settings.calibrates(name)
        self._reach = self._mean_count = 0.0
        self._half_view = _NARROWEST
        """The largest angle off the middle at which anything was seen."""
        self._frame: PlanarFrame | None = None
        self._selector = ScanSelector(robot)

    def wants_scan(self) -> bool:
        return not self._repeats_errors or self._selector.is_due()

    @property
    def is_tracking(self) -> bool:
        return self._selector.is_tracking

    def match(self, frame: PlanarFrame) -> _Matches:
        if frame is not self._frame:
            self._frame = frame
            self._selector.note_frame()
        ranges = [math.hypot(x, y) for x, y in frame.points.tolist()]
        sightings = sorted(range(len(ranges)), key=ranges.__getitem__)[:MAX_USED]
        self._reach = max(0.999 * self._reach, ranges[sightings[-1]] if sightings else 0.0)
        self._prefetch.look_ahead(self._reach)
        if frame.scan is not None:
            self._plane.place(frame.sensor_in_base.item(2, 3))
        may_see = self._plane.may_see if self._plane.others else None
        nearby = self._surroundings.nearby(self._reach, may_see)
        self._mean_count += (len(sightings) - self._mean_count) / _MEMORY
        # A scan's features crowd along its walls, so their spacing says more than the view's size.
        asides = [math.pi] if frame.scan is not None else frame.views[:, 1].tolist()
        self._half_view = max([self._half_view, *map(abs, asides)])
        nearby.mean_count = max(self._mean_count, len(sightings)) * math.pi / self._half_view
        return _Matches(frame, sightings, nearby, self._associate(frame, sightings, nearby))

    def note_fit(self, matches: _Matches) -> None:
        self._source.note_matches(matches.frame, matches.found.matched)

    def correct(self, matches: _Matches) -> None:
        robot, found, innovation = self._robot, matches.found, matches.found.innovation
        matched, is_scan = list(found.matched.values()), matches.frame.scan is not None
        self._selector.note_matches(innovation)
        if innovation:
            learn_noise(robot, matches.frame, found.matched, innovation)
        learnt = robot.noise[self._name].persistence[0] > 0
        if innovation and is_scan and self._repeats_errors and not learnt:
            robot.lasting_view = robot.settings.sensor[self._name].line_stddev ** 2
            if (innovation := self._selector.discounted(innovation)) is None:
                note_match(robot, matched)
                return
        if innovation and is_scan:
            innovation = with_line_biases(innovation, matched)
        if innovation and fuse_sightings(robot, self._name, innovation, matched):
            note_match(robot, matched)
        else:
            found.matched, found.ambiguous = {}, found.ambiguous | found.matched.keys()

    def extend_map(self, matches: _Matches) -> list[str]:
        frame, sightings, found = matches.frame, matches.sightings, matches.found
        outcomes = ["frame too full"] * len(frame.ids)
        for index in sightings:
            outcomes[index] = USED if index in found.matched else "ambiguous"
        known = found.matched.keys() | found.ambiguous
        unmatched = [index for index in sightings if index not in known]
        self._record(frame, found.matched)
        self._manager.note_matches(frame, found.matched)
        for index, outcome in self._map_new(frame, unmatched, len(found.matched) > 1):
            outcomes[index] = outcome
        self._source.note_missed(self._manager.prune(frame, matches.nearby, found.duplicates))
        return outcomes

    def _record(self, frame: PlanarFrame, seen: dict[int, Landmark]) -> None:
        if (journal := self._robot.journal) is not None:
            stamp = self._robot.waypoint.stamp
            journal.add_sightings(stamp, frame, [*seen], [*seen.values()], [True] * len(seen))

    def _associate(self, frame: PlanarFrame, sightings: list[int], nearby: Nearby) -> Association:
        """If too little fits, tries an inflated covariance, and keeps that if it helps."""
        robot = self._robot
        found = associate(robot, frame, sightings, nearby, NO_INFLATION)
        left = len(sightings) - len(found.matched)
        if left >= _MIN_MATCHES and (len(found.ambiguous) > 1 or left > len(found.matched)):
            needed = len(set(found.matched.values())) + max(_MIN_MATCHES, left // 2)
            is_held = robot.is_exact or self._source.is_held_by_another
            for inflation in _RETRY_INFLATIONS if not is_held else ():
                second = associate(robot, frame, sightings, nearby, inflation)
                if second.innovation and len(set(second.matched.values())) >= needed:
                    text = f"the odometry has drifted; {len(second.matched)} sightings correct it"
                    self._health.event("reopened", text)
                    reopen(robot, inflation.pose_variances, robot.last_match)
                    robot.calibration.suspect()
                    found = replace(second, innovation=second.innovation.against(robot.state))
                    break
        self._corroboration.defer_risky_matches(frame, found, robot.waypoint)
        if robot.map.loaded and not robot.map.anchored:
            self._drop_chance_matches(found, len(sightings))
        return found

    def _drop_chance_matches(self, found: Association, seen: int) -> None:
        """Until most of a frame fits the loaded map, a match with it may be chance: drops those."""
        robot = self._robot
        loaded = [landmark for landmark in found.matched.values() if landmark.loaded]
        if len(set(loaded)) >= _MIN_MATCHES and len(loaded) >= _MIN_SHARE * seen:
            robot.map.anchored = True
        elif loaded and found.innovation and robot.map.may_grow and len(loaded) < seen:
            found.drop({i for i, landmark in found.matched.items() if landmark.loaded})

    def _map_new(
        self, frame: PlanarFrame, unmatched: list[int], is_constrained: bool
    ) -> list[tuple[int, str]]:
        """Tracks the unmatched sightings as candidates, and maps those that are confirmed."""
        robot, now, settings = self._robot, self._robot.waypoint, self._robot.settings.map
        (x, y, yaw), seen = robot.pose.tolist(), []
        beam_stddev = robot.settings.sensor[self._name].beam_stddev
        for index in unmatched:
            shape, variance = frame.shapes[index], frame.point_variances.item(index)
            if shape.kind == CYLINDER and frame.scan is not None:
                # The sighting's noise allows for views from other sides. From one, a trunk's centre
                # repeats to about a beam's noise and spacing, and a walking person's does not.
                spacing = abs(frame.scan.step) * frame.measured.item(index, 0)
                variance = min(variance, (2 * beam_stddev) ** 2 + spacing**2)
            normal = yaw + frame.measured.item(index, 2) if shape.kind == LINE else 0.0
            point = complex(x, y) + cmath.rect(1.0, yaw) * complex(*frame.points[index].tolist())
            rest = variance, normal, shape.size, frame.measured.item(index, 0), now
            seen.append(Candidate(shape.kind, point.real, point.imag, *rest, shape.category))
        outcomes = []
        for index, candidate in zip(
            unmatched, self._candidates.observe(seen, now, is_constrained), strict=True
        ):
            age = now.stamp - candidate.seen_from.stamp
            lasted = age >= _CONFIRM_TIME or settings.confirm_frames == 1
            confirmed = lasted and is_proved(candidate.existence, settings.confirm_frames)
            # Where scans are far apart a wall is seen twice at best, and both times must count.
            is_wall = frame.shapes[index].kind in (LINE, CORNER)
            tentative = self._selector.stride >= 1 and is_wall and not confirmed
            if not (confirmed or (tentative and robot.map.may_grow)):
                outcomes.append((index, "unconfirmed"))
                continue
            landmark, outcome = None, "not in the map"
            if robot.map.may_grow and len(robot.map.landmarks) >= settings.max_landmarks:
                outcome = "map full"
            elif robot.map.may_grow:
                landmark, outcome = add_shaped_landmark(robot, frame, index, self._name), USED
                landmark.category = candidate.category
                landmark.height = self._plane.height
                self._candidates.remove(candidate)
                self._record(frame, {index: landmark})
                self._manager.note_new(landmark, tentative)
            if frame.shapes[index].kind != LINE:
                variance = frame.point_variances.item(index)
                self._source.note_new(frame.points[index], variance, candidate.category, landmark)
            outcomes.append((index, outcome))
        return outcomes
