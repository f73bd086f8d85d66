"""From dotted parameter names and loose values to checked settings, and back."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import fields
from difflib import get_close_matches
from typing import Any

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.geometry.tangent_plane import on_earth
from ekf_slam_ros.pipeline.settings import SensorSettings, Settings, Spec

MAX_SENSORS = 32
_GROUPS = ("odometry", "map")
_DEFAULT_TOPICS = {"gps": "gps/fix", "markers": "detections"}
_OWNED_BY_ROS = ("use_sim_time", "qos_overrides", "start_type_description_service")
_KIND_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def specs(block: Any) -> dict[str, Spec]:
    """The parameters of a settings class or object, by their names within it."""
    return {item.name: item.metadata["spec"] for item in fields(block) if "spec" in item.metadata}


def slots(settings: Settings) -> Iterator[tuple[str, Any, str, Spec]]:
    """Each parameter's dotted name, the object and attribute that hold it, and its spec."""
    blocks = {group: getattr(settings, group) for group in _GROUPS} | settings.sensor
    for prefix, block in [("", settings), *((f"{name}.", item) for name, item in blocks.items())]:
        for attribute, spec in specs(block).items():
            yield prefix + attribute, block, attribute, spec


def effective_parameters(settings: Settings) -> dict[str, Any]:
    """Every parameter's value by its dotted name, as plain data."""
    values = {name: getattr(block, attribute) for name, block, attribute, _ in slots(settings)}
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def parse_settings(parameters: Mapping[str, Any] | None = None) -> Settings:
    """Settings from dotted names. Raises `UserError` naming the first parameter at fault."""
    given = dict(parameters or {})
    settings = Settings()
    if "sensors" in given:
        settings.sensors = checked("sensors", given["sensors"], specs(Settings)["sensors"])
    _check_sensor_names(settings.sensors)
    settings.sensor = {name: SensorSettings() for name in settings.sensors}
    known = {name: slot for name, *slot in slots(settings)}
    for name, value in given.items():
        if name in known:
            block, attribute, spec = known[name]
            setattr(block, attribute, checked(name, value, spec))  # type: ignore[arg-type]
        elif name.split(".")[0] not in _OWNED_BY_ROS and not _is_left_out(name, given, settings):
            raise UserError(_unknown(name, list(known)))
    for name, sensor in settings.sensor.items():
        sensor.topic = sensor.topic or _DEFAULT_TOPICS.get(name, name)
    for frame in ("map_frame", "odom_frame", "base_frame"):
        setattr(settings, frame, getattr(settings, frame).lstrip("/"))
    _check_together(settings)
    return settings


def checked(name: str, value: Any, spec: Spec) -> Any:
    """The value in its proper type, if it is within its limits."""
    if not spec.listed:
        return _checked_item(name, "" if value is None and spec.kind is str else value, spec)
    if value is None or isinstance(value, str):
        value = [value] if value else []
    if not isinstance(value, list | tuple):
        raise UserError(f"parameter '{name}' must be a list, not {value!r}")
    items = tuple(_checked_item(name, item, spec) for item in value if item != "")
    if spec.length is None:
        return items
    if len(items) not in (0, spec.length):
        raise UserError(f"parameter '{name}' needs {spec.length} values, not {len(items)}")
    return items or None


def _checked_item(name: str, value: Any, spec: Spec) -> Any:
    item = _converted(value, spec.kind)
    if item is None:
        raise UserError(f"parameter '{name}' must be {_KIND_NAMES[spec.kind]}, not {value!r}")
    if spec.choices:
        item = item.lower()
        if item not in spec.choices:
            options = ", ".join(spec.choices)
            raise UserError(f"parameter '{name}' must be one of {options}, not {value!r}")
    if spec.kind in (int, float) and not spec.low <= item <= spec.high:
        raise UserError(f"parameter '{name}' must be from {spec.low} to {spec.high}, not {value!r}")
    return item


def _converted(value: Any, kind: type) -> Any:
    if isinstance(value, bool) or kind is bool:
        return value if isinstance(value, bool) and kind is bool else None
    if kind is str:
        return str(value).strip() if isinstance(value, str | int) else None
    try:
        number = float(value)  # YAML 1.1 reads 1e-3 as text
    except (TypeError, ValueError, OverflowError):
        return None
    if math.isnan(number) or (kind is int and not number.is_integer()):
        return None
    return kind(number)


def _check_sensor_names(names: tuple[str, ...]) -> None:
    if len(names) > MAX_SENSORS:
        raise UserError(f"'sensors' lists {len(names)} names; the limit is {MAX_SENSORS}")
    for name in names:
        if names.count(name) > 1:
            raise UserError(f"'sensors' lists '{name}' twice")
        if not re.fullmatch(r"[A-Za-z]\w*", name) or name in (*_GROUPS, *specs(Settings)):
            raise UserError(f"'{name}' cannot be a sensor's name; use another plain word")


def _is_left_out(name: str, given: Mapping[str, Any], settings: Settings) -> bool:
    """Whether this belongs to the block of a sensor that is not in use, rather than a typo."""
    prefix, _, attribute = name.partition(".")
    if prefix in settings.sensor or get_close_matches(prefix, _GROUPS, cutoff=0.75):
        return False
    if prefix in _DEFAULT_TOPICS or f"{prefix}.topic" in given:
        return bool(attribute)
    numbered = prefix.rstrip("0123456789") != prefix
    resembles = get_close_matches(prefix, settings.sensors, cutoff=0.8)
    return attribute in specs(SensorSettings) and (numbered or not resembles)


def _unknown(name: str, known: list[str]) -> str:
    same_ending = [other for other in known if other.endswith(f".{name}")]
    close = same_ending or get_close_matches(name.lower(), known, n=1)
    advice = f"did you mean '{close[0]}'?" if close else "see docs/parameters.md"
    return f"unknown parameter '{name}'; {advice}"


def _check_together(settings: Settings) -> None:
    if settings.datum and not on_earth(*settings.datum[:2]):
        raise UserError(f"'datum' is [latitude, longitude, altitude], not {list(settings.datum)}")
    if settings.mode == "localization" and not settings.map.load:
        raise UserError("mode 'localization' needs a map: set 'map.load'")
    frames = [f for f in (settings.map_frame, settings.odom_frame, settings.base_frame) if f]
    if not settings.map_frame or len(set(frames)) < len(frames):
        raise UserError("'map_frame' must be set, and differ from 'odom_frame' and 'base_frame'")
    for name, sensor in settings.sensor.items():
        if len(sensor.tag_ids) != len(sensor.tag_sizes):
            raise UserError(f"'{name}.tag_ids' and '{name}.tag_sizes' must be equally long")
        if not sensor.radii or sensor.radii[0] > sensor.radii[1]:
            raise UserError(f"'{name}.radii' must be [least, greatest]")
        if not sensor.use_bearing and not sensor.use_ids:
            raise UserError(f"'{name}.use_bearing: false' needs ids to tell the beacons apart")
