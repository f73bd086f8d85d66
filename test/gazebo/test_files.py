"""The example world's files, where Gazebo is absent."""

import numpy as np
import yaml

from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.robot_messages import TRANSFORMS
from ekf_slam_ros.io.text.params_file import read_parameters
from ekf_slam_ros.sim.drive import simulate
from ekf_slam_ros.sim.messages import Message, drive_messages, nanoseconds
from ekf_slam_ros.sim.scenarios import DATUM, Camera, Gps, Scenario, circle
from support.data import ROOT
from support.detectors import LOGICAL_CAMERA
from support.marker_field import MARKERS, SENSORS, TREE
from support.runs import positions, run

PARAMETERS = read_parameters(ROOT / "config" / "gazebo.yaml")


def bridged(true_pose=(0, 0, 0)):
    """A lap of the world: zero covariances, scoped frames, and scenery among the models."""
    scenario = Scenario(
        circle(8.0, 1.0, 1.6),
        lambda *_: np.array(list(MARKERS.values()))[:, :2],
        Camera(0, 0, 0, 10.0, 1.8, 1, SENSORS["camera"], marker_heights=(0.5, 0.5)),
        Gps(white=0.45, wander=0.0, stated=0.0, antenna=SENSORS["navsat"][:2]),
        odometry_noise=(0.01, 0.005, 0.005, 0.02),
    )
    drive, messages = simulate(scenario, 0), []
    frames, base = {frame.stamp: frame for frame in drive.frames}, "rover/base_link"
    for message in drive_messages(drive):
        stamp, fields = nanoseconds(message.arrival), message.fields
        if message.topic == "/tf_static":
            for link, name in zip(fields["transforms"], ("camera", "navsat"), strict=True):
                link["header"]["frame_id"], link["child_frame_id"] = base, f"{base}/{name}"
        elif message.topic == "/odom":
            fields["header"]["frame_id"], fields["child_frame_id"] = "rover/odom", base
            tick = {"clock": build.time(stamp)}
            messages.append(Message(message.arrival, "/clock", "rosgraph_msgs/msg/Clock", tick))
        elif message.topic == "/gps/fix":
            fields["header"]["frame_id"] = f"{base}/navsat"
        else:
            frame, names = frames[message.arrival], list(MARKERS)
            models = {
                names[k]: build.spatial_pose(m) for k, m in zip(frame.ids, frame.poses, strict=True)
            }
            models |= {name: build.planar_pose((2, 1, 0)) for name in ("ground_plane", "rover")}
            message.type, message.fields = (
                LOGICAL_CAMERA,
                {
                    "header": build.header(stamp, f"{base}/camera"),
                    "pose": build.planar_pose(true_pose),
                    "model": [{"name": name, "pose": pose} for name, pose in models.items()],
                },
            )
        messages.append(message)
    return drive, messages


def test_the_markers_are_solid():
    solid = {m.get("name") for m in TREE.iter("model") if m.find("link/collision") is not None}
    assert MARKERS.keys() <= solid


def test_the_bridge_and_the_parameters_match_the_world():
    bridge = yaml.safe_load((ROOT / "gazebo" / "bridge.yaml").read_text())
    offered = {f"/{sensor.findtext('topic')}" for sensor in TREE.iter("sensor")} | {"/clock"}
    offered |= {f"/model/rover/{topic}" for topic in ("odometry", "tf", "cmd_vel")}
    assert {entry["gz_topic_name"] for entry in bridge} == offered
    types = {entry["ros_topic_name"]: entry["ros_type_name"] for entry in bridge}
    assert all(types[m.topic] == m.type for m in bridged()[1] if m.type != TRANSFORMS)
    place = [
        float(TREE.findtext(f".//{n}")) for n in ("latitude_deg", "longitude_deg", "elevation")
    ]
    assert place == PARAMETERS["datum"] == list(vars(DATUM).values())


def test_the_true_pose_in_the_cameras_message_is_never_used():
    drive, messages = bridged()
    honest, lying = run(drive, PARAMETERS, messages), run(drive, PARAMETERS, bridged((9, 9, 2))[1])
    assert np.array_equal(honest.trajectory, lying.trajectory)
    assert positions(honest).keys() == MARKERS.keys()
