"""What is done about a change that is final, and what the user is told."""

import math

import numpy as np

from ekf_slam_ros.association.chances import MOBILE_TIME
from ekf_slam_ros.geometry.arrays import Array, Indices
from ekf_slam_ros.geometry.pose import as_pairs
from ekf_slam_ros.models.quantities import MOUNT_YAW
from ekf_slam_ros.slam.changes.decisions import Found
from ekf_slam_ros.slam.changes.detector import ChangeDetector
from ekf_slam_ros.slam.changes.kinds import (
    KNOCKED,
    MOVED,
    OF_RESIZED,
    OF_SENSORS,
    OTHER_SIZE,
    RESIZED,
    ROLLING,
    SHIFTED,
    range_scale,
)
from ekf_slam_ros.slam.changes.schedule import LIKELY, SPAN
from ekf_slam_ros.slam.changes.size_fit import SizeFit
from ekf_slam_ros.slam.changes.windows import Window
from ekf_slam_ros.slam.inputs import stored_map
from ekf_slam_ros.slam.inputs.health import Health
from ekf_slam_ros.slam.inputs.records import landmark_id, second_place
from ekf_slam_ros.slam.state.landmark import Landmark
from ekf_slam_ros.slam.state.robot import Robot

_ROUGH = 0.25  # the share by which a jump's estimate may be off, as its onset is known only roughly
_ROUGH_ONSET = 3 * SPAN  # s; an onset comes late if the first sightings after it were rejected
_MEAN = 0.1  # the newest sighting's weight in a place, which then has a quarter of its noise
_EVEN = 0.5
_SAME_SIZE = 3 * RESIZED.tolerance * RESIZED.stddev[0]
_SURE = 5.0  # deviations, as the test is often repeated
_IN_PLACE = 3 * MOVED.tolerance * MOVED.stddev[0]


class Responses:
    def __init__(self, robot: Robot, health: Health, detector: ChangeDetector) -> None:
        self._robot, self._health, self._detector = robot, health, detector
        self._windows = detector.windows
        self._at_rest: dict[Landmark, float] = {}
        """Since when each one that is left out has been seen at one place."""
        self._fits: dict[Landmark, SizeFit] = {}
        self._unnamed: set[Landmark] = set()
        """Those with a scale of their own, which may yet prove to be 1."""
        self._unproved: set[Landmark] = set()
        """Those that were taken to roll, and have not left their place. They may have another
        size, or have been blamed for a neighbour, and get another chance at the next visit."""

    def apply(self, found: Found, place: Array | None, reach: float) -> Landmark | None:
        """`place` is where the landmark is seen now, if it is, and `reach` how far sensors see.
        Returns a landmark that this sighting is to initialise, if there is one."""
        subject, window, unplaced = found.subject, found.window, None
        if found.kind is not RESIZED:
            self._detector.schedule.note(found.kind)
        rolls = window.posterior(ROLLING) if window and found.kind is RESIZED else 0.0
        if window and rolls > math.exp(LIKELY) and ROLLING in window.applied:
            assert isinstance(subject, Landmark)
            self._robot.map.recall([subject])
            self._windows.withdraw_for(subject, window, ROLLING)
        is_both = self._has_moved_and_other_size(found)
        if window is not None and found.kind is not ROLLING:
            self._windows.keep_only(window, (MOVED, RESIZED) if is_both else [found.kind])
        if window is not None and found.kind in OF_SENSORS:
            self._withdraw_other_knocks(window)
            self._knocked(window, window.rows_of(found.kind))
        elif window is not None and found.kind is SHIFTED:
            self._windows.apply(window, SHIFTED)
            shift = self._robot.state.values(window.block.rows)
            self._detector.on_shift[subject](shift, window.onset)
        else:
            assert isinstance(subject, Landmark)
            self._robot.map.recall([subject])
            subject.suspicions = ((ROLLING.name, rolls / (1 + rolls)),)
            if window and is_both:
                self._resized(subject, window)
                found = Found(subject, MOVED, window)
            unplaced = self._changed(subject, found, place, reach)
        self._detector.forget(subject)
        return unplaced

    def missing(self, landmark: Landmark, passes: int) -> None:
        """If its id is also mapped at a second place, it has moved there."""
        robot, local = self._robot, self._robot.map
        if (second := local.by_id.get(second_place(landmark.id))) is None:
            landmark.health.state = stored_map.MISSING
            self._say("missing", landmark, 0.0, f"was not seen in {passes} passes; it may be gone")
            return
        size, key = math.dist(*local.positions([landmark, second])), landmark.id
        local.remove_landmarks([landmark])
        local.rename(second, key)
        second.health.state, second.moved_at = stored_map.MOVED, robot.waypoint.stamp
        self._say("moved", second, size, f"has moved {size:.2f} m; removed its old place")

    def follow(self, landmark: Landmark, sensor: complex, ray: complex, blur: float) -> bool:
        """Notes where a landmark that is left out is seen, give or take `blur`. True if it has
        come to rest, and is to be mapped there."""
        local, health, now = self._robot.map, landmark.health, self._robot.waypoint.stamp
        unseen, health.last_seen = now - health.last_seen, now
        fit = self._fits.setdefault(landmark, SizeFit())
        had_scale, fits = fit.scale != 1, fit.add(sensor, ray, blur)
        place = as_pairs(np.array(sensor + ray / fit.scale))
        is_fixed, last = landmark.exact or not local.may_grow, np.array(health.seen_at or place)
        if math.dist(last, place) > blur or landmark not in self._at_rest:
            self._at_rest[landmark] = now
        if not fits and unseen > SPAN:
            self._unproved.discard(landmark)
        is_retried = fits and unseen > SPAN and (landmark in self._unproved or had_scale)
        health.seen_at = _pair(
            last + (place - last) * (_MEAN if self._at_rest[landmark] < now else 1)
        )
        size = math.dist(health.seen_at, local.position(landmark))
        landmark.note_sighting(now, size**2)
        is_due = is_retried or now - self._at_rest[landmark] >= MOBILE_TIME
        if health.state == stored_map.MOVING and not is_due:
            return False
        if is_fixed and (size > _IN_PLACE or now - self._at_rest[landmark] < SPAN):
            health.state = stored_map.DISPLACED
            return False
        del self._at_rest[landmark], self._fits[landmark]
        health.state, health.seen_at = stored_map.OK if is_fixed else stored_map.MOVED, None
        landmark.moved_at, landmark.restored_at = -math.inf if is_fixed else now, now
        if is_retried:
            self._unproved.discard(landmark)
            landmark.suspicions = (ROLLING.name, _EVEN), (RESIZED.name, _EVEN * (fit.scale == 1))
        if fit.scale != 1:
            landmark.range_scale, landmark.range_scale_stddev = fit.scale, fit.stddev
            self._unnamed.add(landmark)
        where = "where the map has it" if is_fixed else f"at rest, {size:.2f} m from its old place"
        self._say("restored", landmark, size, f"is {where}; using it again")
        return not is_fixed

    def follow_scale(self, landmark: Landmark) -> None:
        """Takes a tag's scale from the state. Names it, or drops it, once it is known well."""
        state, window = self._robot.state, self._detector.schedule.scale_of(landmark)
        error, stddev = state.value(window.block.start), state.marginal(window.block.rows).item()
        scale, stddev = range_scale(error), max(stddev, 0.0) ** 0.5
        landmark.range_scale, landmark.range_scale_stddev = scale, stddev * scale**2
        if landmark not in self._unnamed:
            return
        if abs(error) > max(OTHER_SIZE, _SURE * stddev):
            self._unnamed.remove(landmark)
            self._detector.schedule.note(RESIZED)
            text = f"seems {scale:.2f} times as far as it is, as a tag of another size would; "
            self._say(RESIZED.name, landmark, scale, text + "correcting its ranges")
        elif max(abs(error), stddev) < _SAME_SIZE:
            self._unnamed.remove(landmark)
            self._windows.withdraw(window, [RESIZED])
            self._windows.close(window)
            landmark.range_scale, landmark.range_scale_stddev = 1.0, 0.0

    def far_off(self, beacon: Landmark, least: float) -> None:
        """For a beacon whose ranges are too far off to show where it is."""
        local, text = self._robot.map, f"is at least {least:.1f} m from where the map has it; "
        self._detector.forget(beacon)
        if beacon.exact or not local.may_grow:
            beacon.health.state, beacon.health.seen_at = stored_map.DISPLACED, None
            self._say("displaced", beacon, least, text + "leaving it out, as it may not be moved")
        else:
            self._say("moved", beacon, least, text + "mapping it anew")
            local.remove_landmarks([beacon])

    def follow_ranges(self, beacon: Landmark, is_back: bool) -> bool:
        """As `follow`. Ranges do not show at once where a beacon is, so one that kept moving is
        mapped anew after a while. True if it is no longer left out."""
        local = self._robot.map
        if is_back:
            beacon.health.state, beacon.health.seen_at = stored_map.OK, None
            beacon.restored_at = self._robot.waypoint.stamp
            self._say("restored", beacon, 0.0, "is where the map has it; using it again")
        elif local.may_grow and not (beacon.exact or beacon.mobility(self._robot.waypoint.stamp)):
            local.remove_landmarks([beacon])
        return is_back or not beacon.alive

    def _has_moved_and_other_size(self, found: Found) -> bool:
        """For a tag that this run has not mapped. The size need only be likely, as it is tested
        further."""
        tag, window = found.subject, found.window
        if not (window and isinstance(tag, Landmark)) or window.was_mapped or tag.range_scale != 1:
            return False
        is_applied = found.kind is not ROLLING and {MOVED, RESIZED} <= {*window.applied}
        has_moved = found.kind is MOVED or window.posterior(MOVED) == 1
        return is_applied and has_moved and window.posterior(RESIZED) > math.exp(LIKELY)

    def _changed(
        self, landmark: Landmark, found: Found, place: Array | None, reach: float
    ) -> Landmark | None:
        robot, local, window = self._robot, self._robot.map, found.window
        old, is_fixed = local.position(landmark), landmark.exact or not local.may_grow
        jump = robot.state.values(window.rows_of(found.kind)) if window else place - old
        size, is_again = math.hypot(*jump), landmark.mobility(robot.waypoint.stamp) > 0
        place = old + jump if found.kind is MOVED else old if place is None else place
        if window and found.kind is RESIZED and landmark.range_scale == 1:
            self._resized(landmark, window)
        elif window and found.kind is MOVED and size < _SURE * MOVED.tolerance and not is_fixed:
            self._move(landmark, window)  # it was mapped badly
        elif found.kind is not MOVED or is_again:
            self._unproved |= {landmark} if not is_again or landmark.range_scale != 1 else set()
            self._keeps_moving(landmark, place, size)
        elif is_fixed:
            landmark.health.state, landmark.health.seen_at = stored_map.DISPLACED, _pair(place)
            text = (
                f"is {size:.2f} m from where the map has it; leaving it out, as it may not be moved"
            )
            self._say("displaced", landmark, size, text)
        elif size > reach and second_place(landmark.id) not in local.by_id and window is None:
            return self._second(landmark, size)
        else:
            landmark.health.state, landmark.moved_at = stored_map.MOVED, robot.waypoint.stamp
            self._say("moved", landmark, size, f"has moved {size:.2f} m; mapped it anew")
            if window is None:
                return landmark
            self._move(landmark, window)
        return None

    def _move(self, landmark: Landmark, window: Window) -> None:
        state, rows = self._robot.state, window.rows_of(MOVED)
        jump = complex(*state.values(rows))
        self._windows.add_to(landmark, rows, np.array([1, 1j]), jump)
        state.add_variance(landmark.block.rows[:2], [(_ROUGH * abs(jump)) ** 2] * 2)

    def _resized(self, landmark: Landmark, window: Window) -> None:
        state, rows = self._robot.state, window.rows_of(RESIZED)
        landmark.range_scale = range_scale(state.values(rows).item())
        if MOVED in window.parts_of(RESIZED):
            self._move(landmark, window)
        span = self._detector.schedule.scale_of(landmark).block.span
        state.assign(span, state.values(rows), np.zeros((1, 1)), np.ones((1, 1)), rows)
        self._unnamed.add(landmark)
        self.follow_scale(landmark)

    def _keeps_moving(self, landmark: Landmark, place: Array, size: float) -> None:
        local, key = self._robot.map, str(landmark.id).removesuffix(second_place(""))
        if (second := local.by_id.get(second_place(key))) and (
            first := local.by_id.get(landmark_id(key) or 0)
        ):
            local.remove_landmarks([second])
            self._detector.forget(landmark := first)
        if scale := self._windows.of(landmark, OF_RESIZED):
            self._windows.close(scale)
        landmark.health.state, landmark.health.seen_at = stored_map.MOVING, _pair(place)
        landmark.moved_at, landmark.range_scale = self._robot.waypoint.stamp, 1.0
        text = "keeps moving; not using it until it has come to rest"
        self._say(ROLLING.name, landmark, size, text)

    def _second(self, landmark: Landmark, size: float) -> Landmark:
        robot = self._robot
        added = robot.map.add_landmark(robot, second_place(landmark.id), 2)
        added.moved_at = robot.waypoint.stamp
        text = (
            f"is seen {size:.1f} m from where it is mapped: it has moved, or two have that id; "
            f"mapped the new place as {added.id!r}"
        )
        self._say("duplicate", landmark, size, text)
        return added

    def _withdraw_other_knocks(self, final: Window) -> None:
        """Those that are applied, and have lost to it, would keep a share of its turn."""
        for own in self._windows.all(OF_SENSORS):
            has_lost = own.subject == final.subject or max(map(own.posterior, own.kinds)) < 1
            if own is not final and own.chances and own.applied and has_lost:
                self._windows.withdraw(own, own.applied)
                self._windows.close(own)

    def _knocked(self, window: Window, rows: Indices) -> None:
        robot, sensor, state = self._robot, str(window.subject), self._robot.state
        turn = state.values(rows).item()
        text = f"'{sensor}' has turned by {math.degrees(turn):.1f} degrees on the robot; "
        if bias := robot.biases[sensor].opened.get(MOUNT_YAW):
            robot.biases[sensor].take_slab(MOUNT_YAW)
            rows = np.append(bias.block.rows, rows)
            noise, value = np.array([[(_ROUGH * turn) ** 2]]), state.values(rows).sum(keepdims=True)
            state.assign(bias.block.span, value, noise, np.ones((1, 2)), rows)
            text += "learning its mount anew"
        else:  # the window stays, as the only row for the turn
            window.chances = ()
            text += f"correcting for that in this run, as '{sensor}.mount_correction' is given"
        if robot.journal is not None:
            before, after = (turn, 0.0) if bias else (0.0, -turn)
            robot.journal.add_knock(sensor, window.onset, _ROUGH_ONSET, before, after)
        self._health.change(robot.waypoint.stamp, KNOCKED.name, sensor, abs(turn), text)

    def _say(self, kind: str, landmark: Landmark, size: float, text: str) -> None:
        assert landmark.id is not None
        text = f"landmark {landmark.id!r} {text}"
        self._health.change(self._robot.waypoint.stamp, kind, landmark.id, size, text)


def _pair(place: Array) -> tuple[float, float]:
    return place.item(0), place.item(1)
