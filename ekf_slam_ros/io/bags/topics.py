"""Which of a bag's topics serve which input."""

from collections.abc import Collection, Mapping
from typing import Any

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.bags.reader import Topic
from ekf_slam_ros.io.messages.anonymous import LASER_SCAN, POINT_CLOUD, POSE_ARRAY
from ekf_slam_ros.io.messages.detectors import ADAPTERS, APRILTAG_CORNERS, CAMERA_INFO
from ekf_slam_ros.io.messages.robot_messages import FIX, INITIAL_POSE, ODOMETRY, TRANSFORMS
from ekf_slam_ros.io.messages.router import Handler, Router, check_sensor_type, full_type
from ekf_slam_ros.settings.definitions import Settings
from ekf_slam_ros.slam.inputs.health import Health

_NOT_RAW = ("truth", "filtered", "ekf_slam", "costmap", "particle")
_LAST = {POSE_ARRAY: 1, LASER_SCAN: 2, POINT_CLOUD: 3}  # these are less often landmarks


def of_type(topics: Mapping[str, Topic], types: Collection[str]) -> list[str]:
    """In the bag's order, less those whose names mark them as truth or as a filter's output."""
    found = [name for name, topic in topics.items() if topic.type in types and topic.count]
    found.sort(key=lambda name: _LAST.get(topics[name].type, 0))
    return [name for name in found if not any(word in name.lower() for word in _NOT_RAW)]


def robots_in(topics: Mapping[str, Topic]) -> list[str]:
    """The namespaces with odometry, if there are several and it is named alike in each."""
    parts = [name.lstrip("/").partition("/") for name in of_type(topics, [ODOMETRY])]
    robots = [
        robot for robot, _, rest in parts if rest and rest == parts[0][2] and robot.isidentifier()
    ]
    return robots if len(robots) > 1 else []


def view_of(robot: str, topics: Mapping[str, Topic], settings: Settings) -> Mapping[str, Topic]:
    """The topics under a robot's name, and those that its settings name in full."""
    named = {settings.odometry.topic}
    named.update(t for s in settings.sensor.values() for t in (s.topic, s.camera_info_topic))
    if not robot:
        return topics
    own = {name for name in topics if name.lstrip("/").startswith(f"{robot}/")}
    return {k: item for k, item in topics.items() if k in own or (k[0] == "/" and k in named)}


def transform_routes(
    topics: Mapping[str, Topic], router: Router, is_common: bool
) -> dict[str, list[Handler]]:
    return {
        name: [router.transforms(name, name.endswith("static"), is_common)]
        for name, topic in topics.items()
        if topic.type == TRANSFORMS and name.rpartition("/")[2] in ("tf", "tf_static")
    }


def pick_by_type(topics: Mapping[str, Topic]) -> dict[str, Any]:
    """Parameters that name the first odometry, landmark and fix topics."""
    parameters: dict[str, Any] = {"sensors": []}
    if odometry := of_type(topics, [ODOMETRY]):
        parameters["odometry.topic"] = "/odom" if "/odom" in odometry else odometry[0]
    ours = parameters.get("odometry.topic", "")
    others = [robot for robot in robots_in(topics) if not ours.startswith(f"/{robot}/")]
    topics = {name: item for name, item in topics.items() if name.split("/")[:2][-1] not in others}
    for name, types in (("markers", ADAPTERS), ("gps", [FIX])):
        if found := of_type(topics, types):
            parameters["sensors"].append(name)
            parameters[f"{name}.topic"] = found[0]
    return parameters


def resolve(name: str, topics: Mapping[str, Topic], namespace: str = "") -> str | None:
    """The bag's name for a topic; a relative one may lie in any one namespace."""
    bare = name.lstrip("/")
    exact = (name, bare) if name != bare else (f"{namespace}/{name}", f"/{name}", name)
    if found := next((candidate for candidate in exact if candidate in topics), None):
        return found
    nested = [topic for topic in topics if topic.endswith(f"/{name}")]
    return nested[0] if len(nested) == 1 else None


def odometry_topic(topics: Mapping[str, Topic], settings: Settings) -> str:
    topic = resolve(settings.odometry.topic, topics)
    if topic is not None and topics[topic].type == ODOMETRY:
        return topic
    others = [name for name, item in topics.items() if item.type == ODOMETRY]
    if not others:
        raise UserError(f"the bag has no {ODOMETRY} topic, and odometry is needed")
    raise UserError(
        f"the bag has no odometry on '{settings.odometry.topic}'; "
        f"set 'odometry.topic' to one of: {', '.join(others)}"
    )


def wire(
    topics: Mapping[str, Topic], settings: Settings, router: Router, health: Health
) -> dict[str, list[Handler]]:
    """The handlers for each topic that the settings ask for."""
    odometry = odometry_topic(topics, settings)
    relative = not settings.odometry.topic.startswith("/")
    namespace = odometry.removesuffix(f"/{settings.odometry.topic}") if relative else ""
    routes = {odometry: [router.odometry(odometry)]}
    routes |= transform_routes(topics, router, is_common=False)
    hints = resolve("initialpose", topics, odometry.rpartition("/")[0])
    if hints is not None and topics[hints].type == INITIAL_POSE:
        routes[hints] = [router.initial_pose(hints)]

    cameras: dict[str, list[str]] = {}
    for name, sensor in settings.sensor.items():
        if sensor.type:
            check_sensor_type(name, full_type(sensor.type))
        found = resolve(sensor.topic, topics, namespace)
        if found is None:
            health.note(f"the bag has no topic '{sensor.topic}' for sensor '{name}'")
            continue
        kind = topics[found].type
        if sensor.type and full_type(sensor.type) != kind:
            raise UserError(f"'{name}.type' is {sensor.type}, but {found} carries {kind}")
        routes.setdefault(found, []).append(router.sensor(name, found, kind))
        if kind == APRILTAG_CORNERS:
            named = resolve(sensor.camera_info_topic, topics, namespace)
            for info in of_type(topics, [CAMERA_INFO]):
                if info == named or not sensor.camera_info_topic:
                    cameras.setdefault(info, []).append(name)
    return routes | {info: [router.camera_info(names, info)] for info, names in cameras.items()}
