"""Map management without ids: counts detections and misses, deletes, and merges duplicates."""

import cmath
import math
from itertools import compress

import numpy as np

from ekf_slam_ros.association.existence import CONFIRM, DELETE, DETECTION, MISS
from ekf_slam_ros.association.gates import distances, gate
from ekf_slam_ros.association.visibility import Visibility, cell_of
from ekf_slam_ros.geometry.pose import between
from ekf_slam_ros.perception.classes import MIN_LEAD, SURE_LEAD, differ, vote
from ekf_slam_ros.perception.scan_features import CYLINDER, LINE
from ekf_slam_ros.slam.fusion.anonymous.nearby import Nearby
from ekf_slam_ros.slam.fusion.anonymous.pairing import radii_agree
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.planar_frame import PlanarFrame
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.merging import merge_landmarks, sameness
from ekf_slam_ros.slam.state.robot import Robot

_NEW_VIEW = 0.1  # m or rad; from one spot, a landmark that is hidden stays hidden
_TENTATIVE_FRAMES = 10  # frames in which a landmark mapped at first sight must be seen again
_PAST = 0.2  # m by which a beam must pass a landmark to have gone through it
_FREE_RANGE = 0.8  # of the sensor's reach; a beam with no return met nothing that far
_WALL_SAMPLES = 0.1, 0.3, 0.5, 0.7, 0.9  # shares of its length


def _seen_through(frame: PlanarFrame, nearby: Nearby, asked: list[int]) -> list[Landmark]:
    """The landmarks, of those `asked`, that lie in free space. For a line, most of it must."""
    places, spans, in_base = list[complex](), [], nearby.in_base.tolist()
    to_line_frames = dict(zip(nearby.walls.tolist(), nearby.to_line_frames.tolist(), strict=True))
    for index in asked:
        first, (low, high) = len(places), nearby.landmarks[index].extent
        if index in to_line_frames:
            tangent = -1j / to_line_frames[index]
            places += [in_base[index] + (low + s * (high - low)) * tangent for s in _WALL_SAMPLES]
        else:
            places.append(in_base[index])
        spans.append((nearby.landmarks[index], first, len(places)))
    past = (frame.free_beyond(np.array(places), _FREE_RANGE * nearby.reach) > _PAST).tolist()
    return [item for item, first, end in spans if sum(past[first:end]) > 0.7 * (end - first)]


class MapManager:
    def __init__(self, name: str, robot: Robot, health: Health) -> None:
        self._name, self._robot, self._health = name, robot, health
        self._visibility = Visibility()
        self._last_view = robot.waypoint.base_in_track
        self._present: list[Landmark] = []
        """The landmarks seen in this frame."""
        self._before: list[Landmark] = []
        """Those seen in the previous frame."""
        self._tentative: dict[Landmark, int] = {}
        """Landmarks mapped at first sight, and the frames left for a second."""
        self._votes: dict[Landmark, tuple[str, int]] = {}
        """For those whose class is not settled, the one that leads and by how many votes."""
        self._sensor_variance = 0.0
        """The running mean of each frame's smallest variance of a sighting."""

    def note_matches(self, frame: PlanarFrame, matched: dict[int, Landmark]) -> None:
        self._before, self._present = self._present, list(matched.values())
        if len(frame.points):
            self._sensor_variance += 0.1 * (
                min(frame.point_variances.tolist()) - self._sensor_variance
            )
        if not self._robot.map.may_grow:
            return
        x, y, yaw = self._robot.pose.tolist()
        for index, landmark in matched.items():
            shape = frame.shapes[index]
            if shape.category and (shape.category != landmark.category or landmark in self._votes):
                self._vote(landmark, shape.category)
            landmark.note_detection()
            if shape.kind == landmark.kind == CYLINDER:
                landmark.radius += (shape.size - landmark.radius) / min(landmark.detections, 50)
            elif shape.kind == LINE and not landmark.exact:
                u, v, normal = self._robot.state.values(landmark.block.rows).tolist()
                seen = cmath.rect(1.0, yaw) * complex(*frame.points[index].tolist())
                along = -((complex(x - u, y - v) + seen) * cmath.rect(1.0, -normal)).imag
                low, high = along - shape.size, along + shape.size
                if low < landmark.extent[0] or high > landmark.extent[1]:
                    self._robot.map.extend(landmark, low, high)

    def _vote(self, landmark: Landmark, seen: str) -> None:
        """It has no class while none leads by as many votes as confirm a landmark."""
        lead = SURE_LEAD if landmark.loaded else min(landmark.detections + MIN_LEAD - 1, SURE_LEAD)
        before = self._votes.pop(landmark, (landmark.category, lead if landmark.category else 0))
        category, lead = vote(*before, seen)
        landmark.category = category if lead >= MIN_LEAD else ""
        if lead < SURE_LEAD:
            self._votes = {item: own for item, own in self._votes.items() if item.alive}
            self._votes[landmark] = category, lead

    def note_new(self, landmark: Landmark, tentative: bool) -> None:
        """It starts on the confirmation bound, so that a match in the filter's own gate decides."""
        is_trusted = self._robot.settings.map.confirm_frames == 1 and not tentative
        landmark.start_test(CONFIRM + DETECTION * is_trusted)
        if tentative:
            self._tentative[landmark] = _TENTATIVE_FRAMES
        self._present.append(landmark)

    def prune(
        self, frame: PlanarFrame, nearby: Nearby, duplicates: list[tuple[Landmark, Landmark]]
    ) -> list[Landmark]:
        """Returns the established landmarks that should have been seen, and were not."""
        if not self._robot.map.may_grow:
            return []
        missed = self._missed(frame, nearby)
        gone = self._count_misses(missed)
        for item, left in [*self._tentative.items()]:
            self._tentative[item] = left - 1
            if not item.alive or item.is_confirmed or item.fused_at >= item.born:
                del self._tentative[item]
            elif left < 1 and item not in gone:
                gone.append(item)
        for first, second in duplicates:
            if first.kind != LINE and first in self._present and second in self._present:
                first.mark_distinct(second)
                second.mark_distinct(first)
            elif first not in gone and second not in gone and self._are_duplicates(first, second):
                gone += merge_landmarks(self._robot, [(first, second)], self._tolerance)
                self._health.events["landmarks merged"] += 1
        self._robot.map.remove_landmarks(gone)
        return [item for item in missed + self._vanished(frame, nearby) if item.is_established]

    def _vanished(self, frame: PlanarFrame, nearby: Nearby) -> list[Landmark]:
        """Landmarks in view that the previous scan matched and this one did not. Each may be
        occluded, so it counts as no miss. But if all go at once, the robot has been moved."""
        gone = set(self._before).difference(self._present) if frame.scan is not None else ()
        if not gone:
            return []
        asked = [item in gone and item.is_established for item in nearby.landmarks]
        if not any(asked):
            return []
        in_view = np.isfinite(frame.free_beyond(nearby.in_base[asked], nearby.reach))
        return [*compress(compress(nearby.landmarks, asked), in_view)]

    def _missed(self, frame: PlanarFrame, nearby: Nearby) -> list[Landmark]:
        """Unmatched landmarks that the sensor should have detected. Only those whose predicted
        position is about as precise as a sighting can be judged."""
        if not nearby.landmarks:
            return []
        here = self._robot.waypoint.base_in_track
        moved = max(map(abs, between(self._last_view, here).tolist())) >= _NEW_VIEW
        self._last_view = here if moved else self._last_view
        present, limit = set(self._present), max(4 * self._sensor_variance, 0.1**2)
        landmarks, visibility = nearby.landmarks, self._visibility
        sure = [i for i, variance in enumerate(nearby.variances.tolist()) if variance <= limit]
        unseen = [i for i in sure if landmarks[i] not in present]
        if frame.scan is not None:
            # What was there only briefly never gets as precise as a wall, which sets `limit`.
            rough = 4 * self._robot.settings.sensor[self._name].range_stddev ** 2
            unseen += [
                i
                for i, variance in enumerate(nearby.variances.tolist())
                if limit < variance <= rough
                and landmarks[i].kind == CYLINDER
                and landmarks[i] not in present
            ]
            height = frame.sensor_in_base.item(2, 3)
            unseen = [i for i in unseen if landmarks[i].is_in_plane(height)]
            return _seen_through(frame, nearby, unseen) if unseen else []
        cells = [*map(cell_of, nearby.in_base.tolist())]
        looks = {
            cells[i]: landmarks[i] in present
            for i in sure
            if landmarks[i].is_established and (moved or cells[i] not in visibility.known)
        }
        for cell, is_detected in looks.items():
            visibility.learn(cell, is_detected)
        expected = [landmarks[i] for i in unseen if cells[i] in visibility.reliable]
        return expected if moved else [item for item in expected if not item.is_established]

    def _count_misses(self, missed: list[Landmark]) -> list[Landmark]:
        """Counts a miss against each, and returns those that fall to the deletion bound."""
        if not missed:
            return []
        # A lost robot misses everything. So a miss counts against an established landmark only
        # while two others are matched that were in the map when it was last fused.
        births = sorted(item.born for item in set(self._present))
        witnessed_since = births[1] if len(births) > 1 else math.inf
        gone = []
        for landmark in missed:
            ours = landmark.id is None and landmark.sensor in ("", self._name)
            ours &= not landmark.exact
            if ours and (not landmark.is_established or witnessed_since <= landmark.fused_at):
                landmark.existence += MISS
                gone += [landmark] if landmark.existence <= DELETE else []
        self._health.events["landmarks removed"] += len(gone)
        return gone

    @property
    def _tolerance(self) -> float:
        return max(self._sensor_variance, 0.02**2)

    def _are_duplicates(self, first: Landmark, second: Landmark) -> bool:
        """Whether the sensor could not tell them apart, and has never seen both at once."""
        if second in first.distinct or all(i.exact or i.id is not None for i in (first, second)):
            return False
        if first.kind == second.kind == CYLINDER and not radii_agree(first.radius, second.radius):
            return False
        if (first.kind == LINE) != (second.kind == LINE) or differ(first.category, second.category):
            return False
        innovation = sameness(self._robot, [(first, second)], self._tolerance)
        return bool(distances(innovation)[0] <= gate(2, 0.99))
