"""The settings as ROS parameters."""

from array import array
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from ekf_slam_ros.errors import UserError
from ekf_slam_ros.settings.definitions import Settings, Spec
from ekf_slam_ros.settings.parsing import effective_parameters, parse_settings, slots
from ekf_slam_ros.settings.values import checked


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, array | tuple) else value


def declare_settings(node: Node) -> Settings:
    """Checks what the node was started with, declares every parameter, and follows changes.

    The node must declare its overrides automatically: that is how misspelt names are seen.
    """
    given = {name: _plain(item.value) for name, item in node.get_parameters_by_prefix("").items()}
    settings = parse_settings(given)
    values = effective_parameters(settings)
    live: dict[str, tuple[list[Any], str, Spec]] = {}
    for name, block, attribute, spec in slots(settings):
        if name in given:
            node.undeclare_parameter(name)
        descriptor = ParameterDescriptor(
            description=spec.doc + (f" [{spec.unit}]" if spec.unit else ""),
            read_only=not spec.live,
            dynamic_typing=True,  # so that 30 is as good as 30.0
        )
        value = None if values[name] == [] else values[name]
        node.declare_parameter(name, value, descriptor, ignore_override=True)
        if spec.live:
            live[name] = [block], attribute, spec
            robot, _, shared = name.partition(".")
            if robot in settings.robot and shared in live and name not in given:
                live[shared][0].append(block)

    def change(parameters: list[Parameter]) -> SetParametersResult:
        ours = [(item, *live[item.name]) for item in parameters if item.name in live]
        try:
            accepted = [checked(item.name, _plain(item.value), spec) for item, _, _, spec in ours]
        except UserError as error:
            return SetParametersResult(successful=False, reason=str(error))
        for (_, blocks, attribute, _), value in zip(ours, accepted, strict=True):
            for block in blocks:
                setattr(block, attribute, value)
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(change)
    chosen = ", ".join(f"{name}: {values[name]}" for name in given if name in values)
    node.get_logger().info(f"settings: {chosen or 'no parameter was given'}; the rest at defaults")
    return settings
