"""A node whose ROS parameters are the settings."""

from array import array
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.settings.definitions import ALSO_SETS
from ekf_slam_ros.settings.parsing import OWNED_BY_ROS, effective_parameters, parse_settings, slots
from ekf_slam_ros.settings.values import checked


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, array | tuple) else value


class ConfiguredNode(Node):
    """Checks what it was started with, declares every parameter, and follows changes."""

    def __init__(self, name: str) -> None:
        self._slots: dict[str, Any] = {}
        # Declaring whatever was given is how misspelt names are seen.
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        given = {k: _plain(item.value) for k, item in self.get_parameters_by_prefix("").items()}
        self.settings = parse_settings(given)
        self.given = {k: v for k, v in given.items() if k.split(".")[0] not in OWNED_BY_ROS}
        """What was set. A robot's other parameters follow the team's."""
        values = effective_parameters(self.settings)
        for key in given:
            if key in values or ".fields" in key:  # those may have been spelt otherwise
                self.undeclare_parameter(key)
        for key, block, attribute, spec in slots(self.settings):
            descriptor = ParameterDescriptor(
                description=spec.doc + (f" [{spec.unit}]" if spec.unit else ""),
                read_only=not spec.live,
                dynamic_typing=True,  # so that 30 is as good as 30.0
            )
            value = None if values[key] == [] else values[key]
            self.declare_parameter(key, value, descriptor, ignore_override=True)
            self._slots[key] = block, attribute, spec
        chosen = ", ".join(f"{key}: {values[key]}" for key in given if key in values)
        self.get_logger().info(
            f"settings: {chosen or 'no parameter was given'}; the rest at defaults"
        )

    def set_parameters_atomically(self, parameter_list: list[Parameter]) -> SetParametersResult:
        """Even a read-only one may be set to what it is, so that a dump can be loaded."""
        changes, others = {}, []
        for item in parameter_list:
            if item.name in self._slots:
                block, attribute, spec = self._slots[item.name]
                try:
                    value = checked(item.name, _plain(item.value), spec)
                except UserError as error:
                    return SetParametersResult(successful=False, reason=str(error))
                if spec.live or value != getattr(block, attribute):
                    changes[item.name] = value
            elif not self.has_parameter(item.name) or (
                self.get_parameter_or(item.name).value != item.value
            ):
                others.append(item)
        followers = {
            own: value
            for name, value in changes.items()
            for robot in self.settings.robots
            if (own := f"{robot}.{name}") in self._slots and own not in self.given
        }
        followers |= self._no_longer_learnt(followers | changes)
        ours = [
            Parameter(k, value=_plain(v) if v != () else None)
            for k, v in (followers | changes).items()
        ]
        if not ours + others:
            return SetParametersResult(successful=True)
        result = super().set_parameters_atomically(ours + others)
        if result.successful:
            self.given |= {k: _plain(v) for k, v in changes.items()}
            for name, value in (followers | changes).items():
                block, attribute, _ = self._slots[name]
                setattr(block, attribute, value)
        return result

    def _no_longer_learnt(self, changes: dict[str, Any]) -> dict[str, tuple[str, ...]]:
        """The `learn` lists, less what is being given another value."""
        lists: dict[str, tuple[str, ...]] = {}
        for name, value in changes.items():
            (block, attribute, _), key = self._slots[name], f"{name.rpartition('.')[0]}.learn"
            learnt = ALSO_SETS.get(attribute, attribute)
            if learnt in getattr(block, "learn", ()) and value != getattr(block, attribute):
                lists[key] = tuple(own for own in lists.get(key, block.learn) if own != learnt)
        return lists
