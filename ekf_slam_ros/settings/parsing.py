"""From dotted parameter names and loose values to checked settings, and back."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import fields
from difflib import get_close_matches
from typing import Any, TypeVar

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.tangent_plane import on_earth
from ekf_slam_ros.models.quantities import LANDMARK_BIASES
from ekf_slam_ros.settings.definitions import (
    ALSO_SETS,
    TEAM_WIDE,
    RobotSettings,
    SensorSettings,
    Settings,
    Spec,
)
from ekf_slam_ros.settings.values import checked

MAX_SENSORS = 32
MAX_ROBOTS = 16
Block = TypeVar("Block", bound=Settings)
_GROUPS = ("odometry", "map", "grid")
DEFAULT_TOPICS = {"gps": "gps/fix", "markers": "detections", "imu": "imu/data"}
OWNED_BY_ROS = ("use_sim_time", "qos_overrides", "start_type_description_service")


def specs(block: Any) -> dict[str, Spec]:
    """The parameters of a settings class or object, by their names within it."""
    found = (item for item in fields(block) if "spec" in item.metadata)
    return {item.name.replace("fields_", "fields."): item.metadata["spec"] for item in found}


def slots(settings: Settings) -> Iterator[tuple[str, Any, str, Spec]]:
    """Each parameter's dotted name, the object and attribute that hold it, and its spec."""
    blocks = {group: getattr(settings, group) for group in _GROUPS} | settings.sensor
    for prefix, block in [("", settings), *((f"{name}.", item) for name, item in blocks.items())]:
        for name, spec in specs(block).items():
            yield prefix + name, block, name.replace(".", "_"), spec
    for robot, own in settings.robot.items():
        for name, block, attribute, spec in slots(own):
            if name.partition(".")[0] not in TEAM_WIDE:
                yield f"{robot}.{name}", block, attribute, spec


def effective_parameters(settings: Settings) -> dict[str, Any]:
    """Every parameter's value by its dotted name, as plain data."""
    values = {name: getattr(block, attribute) for name, block, attribute, _ in slots(settings)}
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def parse_settings(parameters: Mapping[str, Any] | None = None, has_map: bool = False) -> Settings:
    """Settings from dotted names. Raises `UserError` naming the first parameter at fault.
    `has_map` says that a running filter holds one."""
    lists = {"sensors", "robots"}
    given = {k.lower() if k.lower() in lists else k: v for k, v in (parameters or {}).items()}
    given = with_flat_fields({k: v for k, v in given.items() if not _is_empty_block(k, v)})
    robots = checked("robots", given.get("robots"), specs(Settings)["robots"])
    _check_names("robots", robots, MAX_ROBOTS)
    marked = {name.removesuffix(".marker_id") for name in given if name.endswith(".marker_id")}
    nested = {name.partition(".")[0] for name in given if robots and ".odometry." in name}
    others = (marked | nested) - {*robots}
    absent = {name for name in others if "." not in name and not _is_misspelt(name, robots)}
    blocks: dict[str, dict[str, Any]] = {name: {} for name in (*robots, *absent)}
    for name in [name for name in given if "." in name and name.partition(".")[0] in blocks]:
        robot, _, rest = name.partition(".")
        blocks[robot][rest] = given.pop(name)
    settings = _filled(Settings(), given, robots)
    if settings.mode == "localization" and not (settings.map.load or has_map):
        raise UserError("mode 'localization' needs a map: set 'map.load'")
    for robot in robots:
        settings.robot[robot] = _robot(robot, blocks[robot], given, is_first=robot == robots[0])
    _check_team(settings)
    unwanted = [str(blocks[name]["marker_id"]) for name in sorted(absent & marked)]
    for own in (settings, *settings.robot.values()):
        for sensor in own.sensor.values():
            sensor.ignore_ids += tuple(key for key in unwanted if key not in sensor.ignore_ids)
    return settings


def _is_empty_block(name: str, value: Any) -> bool:
    """As when its only line is commented out."""
    return name.lower() in (*_GROUPS, *DEFAULT_TOPICS, "laser") and value in (None, "")


def with_flat_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """Each as one text under `fields.<role>`. They may also be a list of `role: path`, and a path
    and its factor may be a list, or stand under `path` and `factor`."""
    flat: dict[str, Any] = {}
    for name, value in sorted(given.items(), key=lambda item: item[0].endswith("factor")):
        if name.endswith(".fields"):
            for entry in checked(name, value, Spec(str, "", listed=True)):
                role, *path = re.split(r"\s*(?::=|[:=\s])\s*", entry, maxsplit=1)
                flat[f"{name}.{role}"] = "".join(path)
        elif found := re.fullmatch(r"(.*\.fields\.\w+?)(?:[._](?:path|factor))?", name):
            parts = [flat.get(found[1]), *(value if isinstance(value, list) else [value])]
            flat[found[1]] = " * ".join(str(part) for part in parts if part is not None)
        else:
            flat[name] = value
    return flat


def _robot(
    robot: str, own: dict[str, Any], shared: dict[str, Any], is_first: bool
) -> RobotSettings:
    if wide := [name for name in own if name.partition(".")[0] in TEAM_WIDE]:
        raise UserError(f"'{robot}.{wide[0]}' holds for the whole team; set '{wide[0]}'")
    kept = {k: v for k, v in shared.items() if is_first or not k.startswith("initial_pose")}
    try:
        return _filled(RobotSettings(), kept | own | {"robots": []})
    except UserError as error:
        raise UserError(f"robot '{robot}': {error}") from None


def _is_misspelt(name: str, robots: tuple[str, ...]) -> bool:
    """Whether a block named after no robot is a typo, rather than a robot that is left out."""

    def bare(text: str) -> str:
        return text.lower().replace("_", "")

    return bare(name) in map(bare, robots) or name in (*_GROUPS, *DEFAULT_TOPICS)


def _check_team(settings: Settings) -> None:
    markers = [own.marker_id for own in settings.robot.values() if own.marker_id]
    if twice := [marker for marker in markers if markers.count(marker) > 1]:
        raise UserError(f"two robots have the 'marker_id' {twice[0]}")
    for robot, own in settings.robot.items():
        if robot in (*settings.sensors, *own.sensors):
            raise UserError(f"'{robot}' cannot be the name of both a robot and a sensor")
        if own.odometry.topic.startswith("/") and (
            [o.odometry.topic for o in settings.robot.values()].count(own.odometry.topic) > 1
        ):
            raise UserError(
                f"all robots would read {own.odometry.topic}; drop the leading slash, "
                "so that each reads it under its own name"
            )


def _filled(settings: Block, given: Mapping[str, Any], robots: tuple[str, ...] = ()) -> Block:
    if "sensors" in given:
        settings.sensors = checked("sensors", given["sensors"], specs(Settings)["sensors"])
    _check_names("sensors", settings.sensors, MAX_SENSORS)
    settings.sensor = {name: SensorSettings() for name in settings.sensors}
    known = {name: slot for name, *slot in slots(settings)}
    spellings = {name.lower(): name for name in known}
    for written, value in given.items():
        name = written if written in known else spellings.get(written.lower(), written)
        if name != written and name in given:
            raise UserError(f"'{written}' and '{name}' are the same parameter; keep one")
        if name in known:
            block, attribute, spec = known[name]
            setattr(block, attribute, checked(name, value, spec))  # type: ignore[arg-type]
        elif name.split(".")[0] not in OWNED_BY_ROS and not _is_left_out(name, given, settings):
            raise UserError(_unknown(name, [*known, *(f"{robot}.marker_id" for robot in robots)]))
    for name, sensor in settings.sensor.items():
        usual = "tf" if sensor.type == "tf" else DEFAULT_TOPICS.get(name, name)
        sensor.topic = sensor.topic or usual
    for frame in ("map_frame", "odom_frame", "base_frame"):
        setattr(settings, frame, getattr(settings, frame).lstrip("/"))
    names = {name.lower() for name, value in given.items() if _is_set(value)}
    settings.given = frozenset(names)
    _choose_what_to_learn(settings, names)
    _check_together(settings)
    return settings


def _is_set(value: Any) -> bool:
    return value is not None and value != []


def _choose_what_to_learn(settings: Settings, given: set[str]) -> None:
    blocks: dict[str, Any] = {"odometry": settings.odometry, **settings.sensor}
    for name, block in blocks.items():
        own = {key.partition(".")[2] for key in given if key.startswith(f"{name.lower()}.")}
        own |= {other for key, other in ALSO_SETS.items() if key in own}
        own -= {*block.learn}
        block.learn = tuple(key for key in specs(block)["learn"].choices if key not in own)
        if not (settings.calibrates(name) if name in settings.sensor else settings.calibrate):
            block.learn = ()


def _check_names(what: str, names: tuple[str, ...], limit: int) -> None:
    if len(names) > limit:
        raise UserError(f"'{what}' lists {len(names)} names; the limit is {limit}")
    for name in names:
        if names.count(name) > 1:
            raise UserError(f"'{what}' lists '{name}' twice")
        is_taken = name in (*_GROUPS, *specs(Settings)) and (what, name) != ("sensors", "robots")
        if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII * (what == "robots")) or is_taken:
            raise UserError(f"'{name}' cannot be a {what[:-1]}'s name; use another plain word")


def _is_left_out(name: str, given: Mapping[str, Any], settings: Settings) -> bool:
    """Whether this belongs to the block of a sensor that is not in use, rather than a typo."""
    prefix, _, attribute = name.partition(".")
    if prefix in settings.sensor or get_close_matches(prefix, _GROUPS, cutoff=0.75):
        return False
    if prefix in DEFAULT_TOPICS or f"{prefix}.topic" in given:
        return bool(attribute)
    numbered = prefix.rstrip("0123456789") != prefix
    resembles = get_close_matches(prefix, settings.sensors, cutoff=0.8)
    return attribute in specs(SensorSettings) and (numbered or not resembles)


def _unknown(name: str, known: list[str]) -> str:
    same_ending = [other for other in known if other.endswith(f".{name}")]
    close = same_ending or get_close_matches(name.lower(), known, n=1)
    advice = f"did you mean '{close[0]}'?" if close else "see docs/reference/parameters.md"
    return f"unknown parameter '{name}'; {advice}"


def _check_together(settings: Settings) -> None:
    if settings.datum and not on_earth(*settings.datum[:2]):
        raise UserError(f"'datum' is [latitude, longitude, altitude], not {list(settings.datum)}")
    frames = [f for f in (settings.map_frame, settings.odom_frame, settings.base_frame) if f]
    if not settings.map_frame or len(set(frames)) < len(frames):
        raise UserError("'map_frame' must be set, and differ from 'odom_frame' and 'base_frame'")
    if 0 < settings.grid.resolution < 0.01:
        raise UserError("'grid.resolution' must be 0, or at least 0.01")
    if settings.odometry.type == "tf" and settings.publish_odom_tf:
        raise UserError(
            "'publish_odom_tf' would write the transform that 'odometry.type: tf' reads"
        )
    for name, sensor in settings.sensor.items():
        if len(sensor.tag_ids) != len(sensor.tag_sizes):
            raise UserError(f"'{name}.tag_ids' and '{name}.tag_sizes' must be equally long")
        for item in LANDMARK_BIASES:
            if len(getattr(sensor, item.name)) not in (0, len(sensor.landmark_ids)):
                raise UserError(
                    f"'{name}.landmark_ids' and '{name}.{item.name}' must be equally long"
                )
        if not sensor.radii or sensor.radii[0] > sensor.radii[1]:
            raise UserError(f"'{name}.radii' must be [least, greatest]")
        if not sensor.use_bearing and not sensor.use_ids:
            raise UserError(f"'{name}.use_bearing: false' needs ids to tell the beacons apart")
