"""rclpy message classes by name, and messages from plain fields."""

import importlib
from functools import cache
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.io.message_fields import Fields

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


@cache
def interface(name: str) -> Any:
    """The class of `package/msg/Type`. A detector's package is imported only when asked for."""
    module, _, kind = name.rpartition("/")
    try:
        return getattr(importlib.import_module(module.replace("/", ".")), kind)
    except (ImportError, AttributeError):
        package = name.partition("/")[0]
        raise UserError(f"{name} is not installed; install and source '{package}'") from None


def make(message_type: str, fields: Fields) -> Any:
    return fill(interface(message_type)(), fields)


def fill(message: Any, fields: Fields) -> Any:
    for name, value in fields.items():
        if isinstance(value, dict):
            fill(getattr(message, name), value)
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            declared = message.get_fields_and_field_types()[name]
            item_type = declared.removeprefix("sequence<").rstrip(">").partition("[")[0]
            setattr(message, name, [make(item_type.replace("/", "/msg/"), item) for item in value])
        else:
            setattr(message, name, value)
    return message
