"""One frame of markers as each detector would send it."""

import math
from dataclasses import replace

import numpy as np

from ekf_slam_ros.geometry.spatial import OPTICAL_IN_BODY
from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.detectors import APRILTAG_CORNERS, CAMERA_INFO, MARKER_ARRAY
from ekf_slam_ros.perception.tag_pose import CORNERS
from ekf_slam_ros.sim.drive import camera_in_base
from ekf_slam_ros.sim.messages import Message, drive_messages, nanoseconds

FOCAL, CENTRE, TAG_SIZE = 600.0, (320.0, 240.0), 0.3
LOGICAL_CAMERA = "ros_gz_interfaces/msg/LogicalCameraImage"
MRPT = "mrpt_msgs/msg/ObservationRangeBearing"
FACING = np.diag([1.0, -1.0, -1.0])


def project(turn, position, size=TAG_SIZE):
    points = CORNERS * size @ turn.T + position
    return FOCAL * points[:, :2] / points[:, 2:] + CENTRE


def corners(matrix):
    return [build.vector(pixel) for pixel in project(FACING, matrix[:3, 3])]


def polar(key, matrix):
    x, y, z = matrix[:3, 3]
    angles = {"yaw": math.atan2(y, x), "pitch": -math.atan2(z, math.hypot(x, y))}
    return {"id": key, "range": math.hypot(x, y, z), **angles}


def listing(name, entry):
    return lambda seen: {name: [entry(key, build.spatial_pose(m)) for key, m in seen]}


FORMATS = {
    APRILTAG_CORNERS: lambda seen: {
        "detections": [{"id": k, "corners": corners(m)} for k, m in seen]
    },
    "isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray": listing(
        "detections", lambda key, pose: {"id": key, "pose": {"pose": {"pose": pose}}}
    ),
    "aruco_opencv_msgs/msg/ArucoDetection": listing(
        "markers", lambda key, pose: {"marker_id": key, "pose": pose}
    ),
    "ros2_aruco_interfaces/msg/ArucoMarkers": lambda seen: {
        "marker_ids": [key for key, _ in seen],
        "poses": [build.spatial_pose(matrix) for _, matrix in seen],
    },
    "aruco_msgs/msg/MarkerArray": listing(
        "markers", lambda key, pose: {"id": key, "pose": {"pose": pose}}
    ),
    "fiducial_msgs/msg/FiducialTransformArray": listing(
        "transforms",
        lambda key, pose: {
            "fiducial_id": key,
            "transform": build.transform(0, "", "", pose)["transform"],
        },
    ),
    "vision_msgs/msg/Detection3DArray": listing(
        "detections",
        lambda key, pose: (
            {"id": f"box {key}", "bbox": {"center": pose}}
            if key % 2
            else {"results": [{"hypothesis": {"class_id": str(key)}, "pose": {"pose": pose}}]}
        ),
    ),
    "cartographer_ros_msgs/msg/LandmarkList": listing(
        "landmarks", lambda key, pose: {"id": f"L{key}", "tracking_from_landmark_transform": pose}
    ),
    MRPT: lambda seen: {"sensed_data": [polar(key, matrix) for key, matrix in seen]},
    LOGICAL_CAMERA: listing("model", lambda key, pose: {"name": f"marker_{key}", "pose": pose}),
}


def camera_info(stamp, frame):
    projection = [FOCAL, 0, CENTRE[0], 0, 0, FOCAL, CENTRE[1], 0, 0, 0, 1, 0]
    fields = {"header": build.header(nanoseconds(stamp), frame), "p": np.array(projection, float)}
    return Message(stamp, "/camera/camera_info", CAMERA_INFO, fields)


def as_detector(drive, kind):
    """The messages of a drive with an optical camera, its sightings in this detector's type."""
    messages = drive_messages(drive)
    if kind == MARKER_ARRAY:
        return messages
    level = kind in (MRPT, LOGICAL_CAMERA)
    mount = build.spatial_pose(camera_in_base(drive.scenario.camera, optical=not level))
    links = messages[0].fields["transforms"]
    if kind != MRPT:
        links = [*links, build.transform(0, "base_link", "camera", mount)]
    messages[0] = replace(messages[0], fields={"transforms": links})
    messages = [message for message in messages if message.topic != "/detections"]
    for frame in drive.frames:
        poses = OPTICAL_IN_BODY @ frame.poses if level else frame.poses
        fields = FORMATS[kind](list(zip(frame.ids, poses, strict=True)))
        fields["header"] = build.header(nanoseconds(frame.stamp), "camera")
        fields |= {"sensor_pose_on_robot": mount} if kind == MRPT else {}
        if kind == APRILTAG_CORNERS:
            messages.append(camera_info(frame.stamp, "camera"))
        messages.append(Message(frame.stamp, "/detections", kind, fields))
    return sorted(messages, key=lambda message: message.arrival)
