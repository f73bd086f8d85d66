"""Every parameter, defined once. Validation, ROS declarations and the reference come from here."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ekf_slam_ros.filters import FILTERS
from ekf_slam_ros.models.motion import PERFECT_CALIBRATION
from ekf_slam_ros.models.quantities import (
    CALIBRATION,
    LANDMARK_BIASES,
    ONLINE_BIASES,
    Quantity,
    parameter_of,
)


@dataclass(frozen=True)
class Spec:
    """What a parameter means and may hold. `kind` is the type of a list's items."""

    kind: type
    doc: str
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    choices: Sequence[str] = ()
    listed: bool = False
    length: int | None = None
    longest: int = 0
    """Beyond `length`, further values may follow up to this many in all."""
    live: bool = False
    """Whether it can be changed while the node runs."""
    optional: bool = False


def _setting(default: Any, doc: str, unit: str = "", **spec: Any) -> Any:
    spec.setdefault("kind", type(default))
    return field(default=default, metadata={"spec": Spec(doc=doc, unit=unit, **spec)})


def _noise(default: float, doc: str, unit: str, low: float = 0.0) -> Any:
    return _setting(default, doc, unit, low=low, high=1e4, live=True)


def _triple(doc: str, unit: str, low: float = -1e8) -> Any:
    return _setting(None, doc, unit, kind=float, listed=True, length=3, low=low, high=1e8)


def _names(default: tuple[str, ...], doc: str, **spec: Any) -> Any:
    return _setting(default, doc, kind=str, listed=True, **spec)


def _field(doc: str) -> Any:
    """Its parameter is `fields.<role>`."""
    return _setting("", doc)


ODOMETRY_NOISE = ("along_per_meter", "across_per_meter", "yaw_per_meter", "yaw_per_radian")
ODOMETRY_CALIBRATION = tuple(item.name for item in CALIBRATION[:3])
LEARNT_BIASES = tuple(dict.fromkeys(map(parameter_of, (*ONLINE_BIASES, *LANDMARK_BIASES))))
SIGHTING_NOISE = ("range_stddev", "bearing_stddev", "line_stddev", "persistent_share")
FIX_NOISE = ("position_stddev", "wander_share")
ALSO_SETS = {
    "mount": "mount_correction",
    "range_stddev_per_meter": "range_stddev",
    "lateral_stddev": "bearing_stddev",
    "persistent_travel": "persistent_share",
}
"""Setting a key counts as setting its value too, which is then not learnt."""
_LEARN = "Those of its values that are only a start, and are [learnt](../tuning.md) like unset ones"
_FEATURES = ("cylinders", "corners", "lines")
_RELIABLE = "Subscribe reliably. Best effort hears every publisher, but may lose messages"


@dataclass
class OdometrySettings:
    topic: str = _setting("odom", "The topic")
    type: str = _setting("", "Its [message type](sensors.md#odometry), or `tf`. Unset: discovered")
    source: str = _setting(
        "auto",
        "Differences of poses, speeds integrated over exact arcs, or speeds while poses stay empty",
        choices=("pose", "twist", "auto"),
    )
    fields_speed: str = _field("For another type: a path and a factor, as in `point.y / 3.6`")
    fields_turn_rate: str = _field("Likewise")
    fields_steering: str = _field("Or else the steering angle, likewise")
    wheelbase: float = _setting(0.0, "For a steering angle", "m", low=0, high=100)
    flip_distance: bool = _setting(False, "It counts backwards while the robot drives forwards")
    flip_turn: bool = _setting(False, "It counts a left turn as negative")
    along_per_meter: float = _noise(0.1, "Deviation gained forwards over one metre", "m")
    across_per_meter: float = _noise(0.03, "Deviation gained sideways over one metre", "m")
    yaw_per_meter: float = _noise(0.05, "Heading deviation gained over one metre", "rad")
    yaw_per_radian: float = _noise(0.1, "Heading deviation gained over one radian turned", "rad")
    scale: float = _setting(1.0, "True over reported distance, to start from", low=0.01, high=100)
    turn_scale: float = _setting(1.0, "True over reported turn, likewise", low=0.01, high=100)
    yaw_drift_per_meter: float = _setting(
        0.0, "Turn that goes unreported, likewise", "rad/m", low=-10, high=10
    )
    calibration_stddev: tuple[float, ...] | None = _triple(
        "How far those three may be off. Unset: 0.05, 0.1 and at least 0.01", "", low=0
    )
    rotation_centre: float = _setting(
        0.0, "How far ahead of the base the robot really turns", "m", low=-100, high=100
    )
    sideways_scale: float = _setting(
        1.0, "True over reported sideways distance, as a factor on `scale`", low=0.01, high=100
    )
    learn: tuple[str, ...] = _names(
        (), _LEARN, choices=(*ODOMETRY_NOISE, "rotation_centre", "sideways_scale"), live=True
    )
    heading_stddev: float = _noise(
        0.0, "How far the base's x axis may be from the wheels'; widens the covariance", "rad"
    )
    time_stddev: float = _noise(
        0.0, "How far the stamps may be from the true time; widens the covariance", "s"
    )
    scale_stddev: float = _noise(
        0.0, "How far the overall scale may be off, without GPS or a map; widens it too", ""
    )
    use_covariance: bool = _setting(
        False, "Take noise from the twist's covariance where that is valid", live=True
    )
    max_speed: float = _setting(
        50.0, "A faster step is a glitch or a reset, and is skipped", "m/s", low=0.01, live=True
    )
    reliable: bool = _setting(False, _RELIABLE)

    @property
    def calibration(self) -> tuple[float, ...]:
        """As the motion model has it."""
        wheels = self.scale, self.turn_scale, self.yaw_drift_per_meter
        return *wheels, *PERFECT_CALIBRATION[3:5], self.rotation_centre, self.sideways_scale


@dataclass
class MapSettings:
    load: str = _setting(
        "", "Map file to start from. If it is `map.save`, it need not exist yet", live=True
    )
    save: str = _setting("", "Map file to [save](saving.md) to", live=True)
    save_period: float = _setting(
        30.0, "Between saves while the map changes; 0 turns them off", "s", low=0, live=True
    )
    confirm_frames: int = _setting(
        3, "Agreeing sightings needed before a landmark is mapped", low=1, high=1000
    )
    max_landmarks: int = _setting(
        200_000, "Further landmarks are refused. Each takes 3 kB", low=1, high=200_000
    )


@dataclass
class GridSettings:
    resolution: float = _setting(
        0.05, "Of the [occupancy grid](grid.md); 0 makes none", "m", low=0, high=10, live=True
    )


@dataclass
class SensorSettings:
    topic: str = _setting(
        "",
        "Unset: `gps/fix`, `detections` or `imu/data` for `gps`, `markers` or `imu`, else the name",
    )
    type: str = _setting(
        "", "Message type, such as `sensor_msgs/msg/Imu`, or `tf`. Unset: discovered"
    )
    frames: tuple[str, ...] = _names(
        (),
        "With `tf`: tags' frames, as in `tag36h11:*`, where `*` is the id. Unset: the usual names",
    )
    fields_list: str = _field(
        "For another type: the path of its list. These five are guessed if unset"
    )
    fields_id: str = _field("An entry's id")
    fields_position: str = _field("Its position or pose; `self` if the entry has `x` and `y`")
    fields_range: str = _field("Or else its range, with any factor, as in `dist_mm / 1000`")
    fields_bearing: str = _field("And its bearing, to the left, if it has one")
    frame: str = _setting("", "In place of its messages' `frame_id`")
    optical: bool | None = _setting(
        None,
        "Whether poses have z forward and x right. Unset: by the type and the frame's name",
        kind=bool,
        optional=True,
    )
    mount: tuple[float, ...] | None = _triple("`[x, y, yaw]` on the base, in place of TF", "m, rad")
    mount_correction: tuple[float, ...] | None = _triple(
        "`[x, y, yaw]` added to the mount, along the base's axes", "m, rad"
    )
    mount_roll: float = _setting(
        0.0, "A turn added to the mount, about the base's x axis", "rad", low=-1, high=1, live=True
    )
    mount_pitch: float = _setting(0.0, "And about its y axis", "rad", low=-1, high=1, live=True)
    time_offset: float = _setting(0.0, "Added to every stamp", "s", live=True)
    stamp_on_arrival: bool = _setting(
        False, "Ignore the stamps, and use that of the newest odometry", live=True
    )
    reliable: bool = _setting(False, _RELIABLE)
    calibrate: bool | None = _setting(
        None,
        "`false` keeps its offsets and noise as given. Unset: as `calibrate`",
        kind=bool,
        optional=True,
    )
    learn: tuple[str, ...] = _names(
        (), _LEARN, choices=(*LEARNT_BIASES, *SIGHTING_NOISE, *FIX_NOISE), live=True
    )
    calibration_stddev: tuple[float, ...] | None = _setting(
        None,
        "How far its time offset, yaw, range scale and curvature may be off, if they are learnt. "
        "Its roll and pitch may follow",
        kind=float,
        listed=True,
        length=4,
        longest=6,
        low=0,
        high=10,
    )

    range_stddev: float = _noise(0.1, "Range deviation at zero range", "m")
    range_stddev_per_meter: float = _noise(0.0, "Range deviation added per metre of range", "m/m")
    range_offset: float = _setting(
        0.0, "Added to the range of every point", "m", low=-100, high=100, live=True
    )
    range_scale: float = _setting(
        1.0, "Measured over true range, in the middle of the view", low=0.2, high=5, live=True
    )
    range_curvature: float = _setting(
        0.0,
        "Change of that ratio with the squared angle off the middle; -0.5 if range is depth",
        "1/rad²",
        low=-5,
        high=5,
        live=True,
    )
    range_scale_per_meter: float = _setting(
        0.0, "Change of that ratio with the measured range", "1/m", low=-1, high=1, live=True
    )
    bearing_scale: float = _setting(
        1.0,
        "Measured over true tangent of the angle off the middle: true over assumed focal length",
        low=0.2,
        high=5,
        live=True,
    )
    bearing_curvature: float = _setting(
        0.0, "Error of a bearing, per square of that angle", "1/rad", low=-1, high=1, live=True
    )
    bearing_stddev: float = _noise(0.03, "Bearing deviation", "rad")
    lateral_stddev: float = _noise(0.0, "Deviation across the ray at zero range", "m")
    yaw_stddev: float = _noise(0.1, "Deviation of a marker's heading", "rad")
    persistent_share: float = _setting(
        0.0,
        "Share of a sighting's variance that its landmark's next sighting repeats",
        low=0,
        high=0.999,
    )
    persistent_travel: float = _setting(
        1.0, "Metres driven plus radians turned over which that error changes", low=1e-3, live=True
    )
    use_ids: bool = _setting(True, "`false` ignores ids and associates by geometry")
    use_yaw: bool = _setting(False, "Keep markers as full planar poses")
    use_bearing: bool = _setting(
        True, "`false` uses and maps by range alone, as with radio beacons"
    )
    max_range: float = _setting(math.inf, "Sightings beyond are ignored", "m", low=0, live=True)
    fov: float = _setting(
        math.inf, "Full width of the view; sightings outside are ignored", "rad", low=0, live=True
    )
    only_ids: tuple[str, ...] = _names((), "If set, only ids like these (`tag_*`) are landmarks")
    ignore_ids: tuple[str, ...] = _names((), "Ids like these are not landmarks")
    landmark_ids: tuple[str, ...] = _names((), "The ids for which a value of their own is listed")
    range_offsets: tuple[float, ...] = _setting(
        (),
        "Added to the range to each of those anchors",
        "m",
        kind=float,
        listed=True,
        low=-100,
        high=100,
    )

    features: tuple[str, ...] = _names(_FEATURES, "What to find in a laser scan", choices=_FEATURES)
    beam_stddev: float = _noise(0.02, "Scatter of a laser's returns about a wall", "m", low=1e-4)
    line_stddev: float = _noise(0.02, "Error of a seen wall beyond that of its fit", "m")
    min_line_length: float = _setting(0.4, "Shorter lines are not used", "m", low=0.05, live=True)
    radii: tuple[float, ...] = _setting(
        (0.03, 0.4),
        "Least and greatest radius of a cylinder",
        "m",
        kind=float,
        listed=True,
        length=2,
        low=0,
    )

    tag_size: float = _setting(0.0, "Edge of an AprilTag's black square", "m", low=0, high=100)
    tag_ids: tuple[int, ...] = _setting((), "Tags of another size", kind=int, listed=True)
    tag_sizes: tuple[float, ...] = _setting(
        (), "Their sizes, in the same order", "m", kind=float, listed=True, low=1e-4, high=100
    )
    camera_info_topic: str = _setting(
        "", "For AprilTag corners. Unset: the `CameraInfo` with the detections' frame"
    )

    position_stddev: float = _noise(
        2.0, "GPS error per axis, in total, where the message states none", "m", low=1e-4
    )
    wander_share: float = _setting(
        0.9,
        "Share of the GPS variance that is correlated in time; the rest is white",
        low=0,
        high=1,
        live=True,
    )
    wander_time: float = _setting(
        60.0, "Time constant of that Gauss-Markov bias", "s", low=0.01, live=True
    )

    gyro_stddev: float = _noise(
        0.002, "Heading deviation gained in one second, unless the IMU states more", "rad", low=1e-6
    )

    @property
    def is_biased(self) -> bool:
        curved = self.range_curvature or self.bearing_curvature or self.range_scale_per_meter
        return bool(curved or self.range_offset or self.range_scale != 1 or self.bearing_scale != 1)

    def of_landmark(self, quantity: Quantity, landmark: object) -> float:
        """The given value of one of `LANDMARK_BIASES`."""
        values, key = getattr(self, quantity.name), str(landmark)
        is_given = values and key in self.landmark_ids
        return float(values[self.landmark_ids.index(key)]) if is_given else quantity.default

    def changed(self, values: Mapping[str, Any]) -> "SensorSettings":
        """As `dataclasses.replace`, but quick enough for each frame."""
        other = object.__new__(SensorSettings)
        other.__dict__ = {**self.__dict__, **values}
        return other


@dataclass
class Settings:
    map_frame: str = _setting("map", "The frame of the pose and the landmarks")
    odom_frame: str = _setting("", "Unset: the odometry messages' frame")
    base_frame: str = _setting("", "Unset: the odometry messages' child frame")
    mode: str = _setting(
        "slam",
        "`localization` keeps the map fixed; `mapping` takes odometry as the true pose",
        choices=("slam", "localization", "mapping"),
        live=True,
    )
    filter: str = _setting(
        "invariant",
        "`ekf` is the textbook filter, and `ukf` the unscented one",
        choices=tuple(FILTERS),
    )
    initial_pose: tuple[float, ...] | None = _triple(
        "`[x, y, yaw]`. Unset: the origin, until `initialpose`, GPS or a map places the robot",
        "m, rad",
    )
    initial_pose_stddev: tuple[float, ...] | None = _triple(
        "Its deviations. Unset: exact", "m, rad", low=0
    )
    datum: tuple[float, ...] | None = _triple(
        "`[latitude, longitude, altitude]` of the map's origin, x east and y north. "
        "Unset: the loaded map's, else the first good fix",
        "°, m",
    )
    tolerance: float | None = _setting(
        None,
        "The position error that is acceptable, for [`~/localized`](node.md#is-it-localized). "
        "Unset: 0.5, or twice the receiver's stated deviation where GPS alone holds the pose",
        "m",
        kind=float,
        low=1e-3,
        high=1e4,
        live=True,
        optional=True,
    )
    autostart: bool = _setting(
        True, "`false` waits for a [lifecycle manager](../nav2.md#lifecycle)"
    )
    calibrate: bool = _setting(True, "[Learn](../tuning.md) errors and noise while driving")
    save_parameters_to: str = _setting("", "File written by `~/save_parameters`")
    gate_probability: float = _setting(
        0.9999, "Share of good measurements the outlier gate passes", low=0.5, high=1, live=True
    )
    max_delay: float = _setting(
        1.0, "Measurements that trail the odometry by more are dropped", "s", low=0.01, high=30
    )
    transform_timeout: float = _setting(
        0.3, "How long a measurement waits for its sensor's transform", "s", low=0, high=30
    )
    publish_tf: bool = _setting(True, "Broadcast `map_frame` to `odom_frame`")
    publish_odom_tf: bool = _setting(False, "Also broadcast `odom_frame` to `base_frame`")
    transform_tolerance: float = _setting(
        0.3, "How far ahead the map's transform is dated", "s", low=0, high=60, live=True
    )
    transform_rate: float = _setting(
        20.0, "Its least rate, kept up when odometry pauses", "Hz", low=0.1, high=1000
    )
    path_length: int = _setting(2000, "Poses kept in `~/path`", low=1, high=100_000)
    history_length: int = _setting(
        200_000,
        "Odometry steps, sightings and fixes kept for `~/optimize`, at about 130 bytes each",
        low=0,
        high=10_000_000,
    )
    sensors: tuple[str, ...] = _names(
        ("gps", "markers"),
        "Names; each has a block of its own. "
        "Unset: these two, and all that are [discovered](sensors.md#discovery)",
    )
    unused_topics: tuple[str, ...] = _names(
        (), "Topics like these (`/debug/*`) are left unread on purpose, and need no finding"
    )
    robots: tuple[str, ...] = _names((), "Names, for a team. Topics are then read under each")

    odometry: OdometrySettings = field(default_factory=OdometrySettings)
    map: MapSettings = field(default_factory=MapSettings)
    grid: GridSettings = field(default_factory=GridSettings)
    sensor: dict[str, SensorSettings] = field(default_factory=dict)
    """The block of each name in `sensors`."""
    robot: dict[str, "RobotSettings"] = field(default_factory=dict)
    """For each name in `robots`, all of the above with its own block on top."""
    given: frozenset[str] = field(default=frozenset(), compare=False)
    """The names that the user set, in lower case."""

    @property
    def named(self) -> set[str]:
        """The first components of the names in `given`."""
        return {name.partition(".")[0] for name in self.given}

    def expects(self, sensor: str) -> bool:
        """Whether the user asked for it, and did not merely leave it in the default list."""
        return bool(self.named & {"sensors", sensor.lower()})

    def calibrates(self, sensor: str) -> bool:
        own = self.sensor[sensor].calibrate
        return self.calibrate if own is None else own

    @property
    def members(self) -> Mapping[str, "Settings"]:
        """A lone robot's name is empty."""
        return self.robot or {"": self}

    @property
    def all_sensors(self) -> dict[str, SensorSettings]:
        """Of all robots, by the names that their parameters start with."""
        members = self.members.items()
        return {
            prefix_of(r) + name: item for r, own in members for name, item in own.sensor.items()
        }

    @cached_property
    def markers(self) -> dict[object, str]:
        """The robots by the ids of their markers. Ids that spell a whole number are numbers."""
        named = {own.marker_id: name for name, own in self.robot.items() if own.marker_id}
        return {int(k) if re.fullmatch(r"-?[0-9]{1,20}", k) else k: v for k, v in named.items()}


@dataclass
class RobotSettings(Settings):
    marker_id: str = _setting("", "The id under which the others see it")
    marker_mount: tuple[float, ...] | None = _triple(
        "`[x, y, yaw]` of that marker on the base. Unset: at its origin", "m, rad"
    )
    radius: float = _setting(
        0.5, "Sightings without an id this near to it are of it, not of landmarks", "m", low=0
    )


TEAM_WIDE = (
    "map_frame",
    "mode",
    "filter",
    "datum",
    "history_length",
    "robots",
    "map",
    "grid",
    "save_parameters_to",
    "autostart",
)
"""What a robot cannot set for itself."""


def prefix_of(robot: str) -> str:
    return f"{robot}." if robot else ""
