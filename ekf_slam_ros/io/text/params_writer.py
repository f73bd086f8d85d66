"""Commented parameter files, with the comments taken from the settings' definitions."""

from collections.abc import Mapping, Sequence
from typing import Any

from ekf_slam_ros.io.text.ros_yaml import plain_value
from ekf_slam_ros.settings.parsing import parse_settings, slots, with_plain_fields


def yaml_value(value: Any) -> str:
    """Rounded to twelve digits."""
    if isinstance(value, list | tuple) and value:
        return f"[{', '.join(map(yaml_value, value))}]"
    return plain_value(float(f"{value:.12g}") if isinstance(value, float) else value)


def format_parameters(
    values: Mapping[str, Any], preamble: Sequence[str] = (), suggested: Sequence[str] = ()
) -> str:
    """A file that sets `values`, and shows the `suggested` names commented out."""
    lines = [f"# {line}".rstrip() for text in preamble for line in text.splitlines() or [""]]
    lines += ["/**:", "  ros__parameters:"]
    group, settings = "", parse_settings(values)
    values = with_plain_fields(values)
    for name, block, attribute, spec in slots(settings):
        if name not in values and name not in suggested:
            continue
        prefix, key = name[: -len(attribute)].rstrip("."), name[-len(attribute) :]
        if prefix != group:
            is_set = any(key.startswith(f"{prefix}.") for key in values)
            lines += ["", f"    {'' if is_set else '# '}{prefix}:"]
            group = prefix
        indent = "      " if prefix else "    "
        value = getattr(block, attribute)
        example = False if spec.kind is bool else (0.0,) * (spec.length or 0)
        shown = yaml_value(example if value is None else value)
        lines.append(f"{indent}# {spec.doc}{f' [{spec.unit}]' if spec.unit else ''}")
        lines.append(f"{indent}{'' if name in values else '# '}{key}: {shown}")
    if settings.robots:  # blocks that only some robots use, or of robots left out
        rest = sorted(values.keys() - {name for name, *_ in slots(settings)})
        lines += [f"    {yaml_value(name)}: {yaml_value(values[name])}" for name in rest]
    return "\n".join(lines) + "\n"
