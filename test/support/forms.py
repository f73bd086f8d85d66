"""One drive, in the forms in which other people's robots send it.

Each of `FORMS` makes a `Form` from a seed. Its twin is the same drive in plain messages.
"""

import copy
import math
from dataclasses import dataclass, field, replace

import numpy as np
from rosbags.typesys import get_types_from_msg
from scipy.spatial.transform import Rotation

from ekf_slam_ros.geometry.pose import poses_at, transform_points
from ekf_slam_ros.io.bags.discovery import discover
from ekf_slam_ros.io.bags.storage import known_types
from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.detectors import APRILTAG_CORNERS, CAMERA_INFO
from ekf_slam_ros.io.messages.odometry import ACKERMANN, POSE, TWIST, UNCERTAIN_TWIST
from ekf_slam_ros.io.messages.robot_messages import INITIAL_POSE, TRANSFORMS
from ekf_slam_ros.replay import replay
from ekf_slam_ros.settings.parsing import parse_settings
from ekf_slam_ros.sim.bags import MemoryBag
from ekf_slam_ros.sim.drive import START_TIME, Drive, simulate
from ekf_slam_ros.sim.messages import BASE, Message, drive_messages, fix_message, nanoseconds
from ekf_slam_ros.sim.scenarios import DATUM, Gps, around_path, rectangle
from support.detectors import CENTRE, FOCAL, TAG_SIZE, as_detector
from support.imu import attitudes, imu_messages, mounted, skidding
from support.runs import CAMERA_DRIVE, GPS_ONLY, SMALL

PARKED = [(3.0, 0.0, 0.0)]
RTK = Gps(white=0.01, wander=0.015, antenna=(0.0, 0.0))
ON_EARTH = {"datum": [*vars(DATUM).values()]}
WHEELBASE = 0.8


@dataclass
class Form:
    drive: Drive
    messages: list
    given: dict = field(default_factory=dict)
    twin: list | None = None


def found(messages, given=None, **options):
    """A replay with no parameter file."""
    bag, given = MemoryBag(messages), given or {}
    return replay(bag, parse_settings(discover(bag, given).parameters | given), **options)


def define(package, **layouts):
    for name, layout in layouts.items():
        types = get_types_from_msg(layout.replace("; ", "\n"), f"{package}/msg/{name}")
        known_types().register(types)
    return f"{package}/msg/{name}"


def respelt(topic, spell, scenario=SMALL, given=None):
    """`spell` gives a message's new topic, type and fields."""

    def form(seed):
        drive = simulate(scenario, seed)
        messages = [
            Message(item.arrival, *spell(item.fields)) if item.topic == topic else item
            for item in drive_messages(drive)
        ]
        return Form(drive, messages, given or {})

    return form


def link(header, child, pose):
    transform = build.transform(0, "", child, pose)
    return transform | {"header": header}


def in_base(odometry):
    return {"header": odometry["header"] | {"frame_id": BASE}}


def _steered(odometry):
    speed, turn = odometry["twist"]["twist"]["linear"]["x"], odometry["twist"]["twist"]["angular"]
    drive = {
        "speed": speed,
        "steering_angle": math.atan(WHEELBASE * turn["z"] / speed) if speed else 0,
    }
    return "/drive", ACKERMANN, in_base(odometry) | {"drive": drive}


def _tag_frames(array):
    links = [link(m["header"], f"tagStandard41h12:{m['id']}", m["pose"]) for m in array["markers"]]
    return "/tf", TRANSFORMS, {"transforms": links}


def _namespaced(array):
    markers = [m | {"ns": "abc"[m["id"] % 3], "id": m["id"] // 3} for m in array["markers"]]
    return "/detections", "visualization_msgs/msg/MarkerArray", {"markers": markers}


def _home_made(array):
    kind = define(
        "lab_msgs",
        Seen="int32 id; float32 range; float32 bearing",
        SeenList="std_msgs/Header header; Seen[] landmarks",
    )
    places = [(m["id"], complex(*map(m["pose"]["position"].get, "xy"))) for m in array["markers"]]
    seen = [{"id": key, "range": abs(at), "bearing": np.angle(at)} for key, at in places]
    return "/seen", kind, {"header": array["markers"][0]["header"], "landmarks": seen}


def _with_camera(pixel, info):
    """Tag corners through `pixel`, from a camera whose `CameraInfo` also holds `info`."""

    def form(seed):
        camera = replace(CAMERA_DRIVE.camera, fov=1.3, max_range=5.0, marker_heights=(0.4, 1.2))
        layout = around_path(count=50, margin=2.5)
        drive = simulate(replace(CAMERA_DRIVE, camera=camera, layout=layout), seed)
        twin, random = as_detector(drive, APRILTAG_CORNERS), np.random.default_rng(seed)
        tags = [
            t for item in twin if item.type == APRILTAG_CORNERS for t in item.fields["detections"]
        ]
        for corner in (corner for tag in tags for corner in tag["corners"]):
            corner.update({axis: corner[axis] + random.normal(0, 0.1) for axis in "xy"})
        messages = copy.deepcopy(twin)
        for item in messages:
            item.fields |= info if item.type == CAMERA_INFO else {}
            for tag in item.fields.get("detections", ()):
                tag["corners"] = [
                    build.vector(pixel(np.array([c["x"], c["y"]]))) for c in tag["corners"]
                ]
        return Form(drive, messages, {"markers.tag_size": TAG_SIZE}, twin)

    return form


def _barrel(pixel):
    ray = (pixel - CENTRE) / FOCAL
    return ray * (1 - 0.25 * (ray @ ray) + 0.05 * (ray @ ray) ** 2) * FOCAL + CENTRE


_LENS = {
    "distortion_model": "plumb_bob",
    "d": [-0.25, 0.05, 0, 0, 0],
    "k": [FOCAL, 0, CENTRE[0], 0, FOCAL, CENTRE[1], 0, 0, 1],
}


def _with_gyro(spoil, gain):
    def form(seed):
        scenario = replace(SMALL, route=PARKED + rectangle(8.0, 5.0, 2, 1.0))
        drive = simulate(replace(scenario, camera=replace(SMALL.camera, max_range=4.5)), seed)
        mount = Rotation.from_quat(np.random.default_rng(seed).normal(size=4))
        imu = imu_messages(drive, seed, gain=gain, mount=mount)
        return Form(drive, drive_messages(spoil(drive)) + imu)

    return form


def _hills(x, y):
    return np.column_stack([0.22 + 0.04 * np.sin(x / 6), 0.04 * np.cos(y / 5)])


def _mast(seed):
    drive = simulate(replace(GPS_ONLY, gps=RTK, route=PARKED + rectangle(14, 8, 1, 1.0)), seed)
    twin, drive = drive_messages(drive), copy.deepcopy(drive)
    rows = drive.truth[:: RTK.every]
    drive.fixes[:, 1:3] += attitudes(rows, _hills).apply([0.0, 0.0, 2.0])[:, :2]
    drive.arcs[:, 0] /= np.hypot(*attitudes(drive.truth, _hills).apply([1.0, 0, 0])[:, :2].T)
    mounts = [mounted(drive, "gps", Rotation.identity(), (0, 0, 2.0)), mounted(drive, "imu")]
    imu = imu_messages(drive, seed, gradient=_hills, north=1.0 if seed % 2 else None)
    return Form(drive, drive_messages(drive)[1:] + mounts + imu, ON_EARTH, twin)


def _two_antennas(seed):
    start = (5.0, 2.0, np.random.default_rng(seed).uniform(-math.pi, math.pi))
    route = [(30.0, 0.0, 0.0), *rectangle(10, 6, 1, 1.0)]
    front = replace(GPS_ONLY, gps=replace(RTK, antenna=(0.5, 0.0)), route=route, start=start)
    drive, rear = simulate(front, seed), replace(front, gps=replace(RTK, antenna=(-0.5, 0.0)))
    messages = [*drive_messages(drive), mounted(drive, "rear", Rotation.identity(), (-0.5, 0, 0))]
    for row in simulate(rear, seed + 1000).fixes.tolist():
        messages.append(replace(fix := fix_message(DATUM, *row), topic="/rear/fix"))
        fix.fields["header"]["frame_id"] = "rear"
    return Form(drive, messages, ON_EARTH)


def gps_fix_form(seed, scenario=GPS_ONLY):
    drive, random = simulate(scenario, seed), np.random.default_rng(seed)
    messages = drive_messages(drive)
    for item in (item for item in messages if item.topic == "/gps/fix"):
        ends = poses_at(drive.truth, item.arrival + np.array([-0.1, 0.0]))
        before, now = (transform_points(pose, np.array(scenario.gps.antenna)) for pose in ends)
        east, north = (now - before) / 0.1 + random.normal(0, 0.05, 2)
        course = {
            "track": math.degrees(math.atan2(east, north)) % 360,
            "speed": math.hypot(east, north),
        }
        item.type, item.fields = "gps_msgs/msg/GPSFix", item.fields | course | {"status": {}}
    return Form(drive, messages, ON_EARTH)


def _rtk_states(seed):
    """Fixed and float take turns, with one status. The driver states 4 m for float."""
    scenario = replace(GPS_ONLY, gps=RTK, route=rectangle(40.0, 25.0, 3, 1.5))
    drive, loose = (
        simulate(scenario, seed),
        simulate(replace(scenario, gps=Gps(0.03, 0.25, antenna=(0, 0))), seed),
    )
    floats = (drive.fixes[:, 0] - START_TIME) % 40 > 20
    drive.fixes[floats] = loose.fixes[floats]
    twin = drive_messages(drive)
    drive.fixes[floats, 3] = 4.0
    messages = drive_messages(drive)
    for item in messages + twin:
        item.fields |= {"status": {"status": 2}} if item.topic == "/gps/fix" else {}
    return Form(drive, messages, ON_EARTH, twin)


def located(drive, seed, frame="map", stddevs=(0.05, 0.05, 0.02)):
    """Another localiser's poses."""
    random, covariance = np.random.default_rng(seed), build.covariance(np.diag(stddevs) ** 2)
    messages = []
    for stamp, *pose in drive.truth[::5].tolist():
        stated = {"pose": build.planar_pose(random.normal(pose, stddevs)), "covariance": covariance}
        fields = {"header": build.header(nanoseconds(stamp), frame), "pose": stated}
        messages.append(Message(stamp, "/amcl_pose", INITIAL_POSE, fields))
    return messages


FORMS = {
    "odometry_only_in_tf": respelt(
        "/odom",
        lambda m: ("/tf", TRANSFORMS, {"transforms": [link(m["header"], BASE, m["pose"]["pose"])]}),
    ),
    "odometry_as_twist": respelt("/odom", lambda m: ("/speed", TWIST, in_base(m) | m["twist"])),
    "odometry_as_uncertain_twist": respelt(
        "/odom", lambda m: ("/speed", UNCERTAIN_TWIST, in_base(m) | {"twist": m["twist"]})
    ),
    "odometry_without_pose": respelt(
        "/odom", lambda m: ("/odom", "nav_msgs/msg/Odometry", m | {"pose": {}})
    ),
    "odometry_as_poses": respelt(
        "/odom",
        lambda m: ("/wheels", POSE, {"header": m["header"]} | m["pose"]),
        given={"odometry.topic": "/wheels"},
    ),
    "odometry_by_steering": respelt(
        "/odom", _steered, given={"odometry.topic": "/drive", "odometry.wheelbase": WHEELBASE}
    ),
    "markers_only_in_tf": respelt("/detections", _tag_frames),
    "marker_namespaces": respelt("/detections", _namespaced),
    "custom_range_bearing": respelt("/detections", _home_made),
    "binned_camera": _with_camera(
        lambda pixel: (pixel - (40, 20)) / 2,
        {"binning_x": 2, "binning_y": 2, "roi": {"x_offset": 40, "y_offset": 20}},
    ),
    "unrectified_corners": _with_camera(_barrel, _LENS),
    "rectified_corners": _with_camera(lambda pixel: pixel, _LENS),
    "skid_steer_with_gyro": _with_gyro(skidding, gain=1.0),
    "gyro_sign_reversed": _with_gyro(lambda drive: drive, gain=-1.0),
    "mast_on_a_slope": _mast,
    "two_antennas": _two_antennas,
    "gps_fix_type": gps_fix_form,
    "rtk_states_hdop": _rtk_states,
}
