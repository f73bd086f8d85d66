"""Draws a whole team on one topic, so that one RViz file serves any names. A robot that is not
localized is labelled with the reason, and of a lone robot only that label is drawn."""

import colorsys
import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from ekf_slam_ros.diagnosis.localization import AT_FAULT, UNCERTAIN
from ekf_slam_ros.geometry.ellipse import ellipse_outline
from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.message_fields import Fields
from ekf_slam_ros.ros.messages import LATCHED, fill, publisher
from ekf_slam_ros.ros.outputs.pose_output import PoseOutput
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE, Estimate
from ekf_slam_ros.supervision.supervisor import Supervisor

_TRAIL, _TRAIL_STEP = 150, 0.3  # points, and m between them
_PARTS = "robots", "names", "ellipses", "trails"
_LABELS = {AT_FAULT: "set-up at fault", UNCERTAIN: "too uncertain"}
_WARNING = {"r": 1.0, "g": 0.85, "b": 0.1, "a": 1.0}


class RobotMarkers:
    def __init__(
        self, node: Node, outputs: Mapping[str, PoseOutput], supervisor: Supervisor
    ) -> None:
        self._outputs, self._monitors = outputs, supervisor.monitors
        self._header = build.header(0, supervisor.team.settings.map_frame)
        self._publisher = publisher(node, MarkerArray, "~/robots", LATCHED)
        self._trails: dict[str, deque[Any]] = {name: deque(maxlen=_TRAIL) for name in outputs}

    def publish(self) -> None:
        if not self._publisher.get_subscription_count():
            return
        markers = []
        for index, (name, output) in enumerate(self._outputs.items()):
            red, green, blue = colorsys.hsv_to_rgb(0.58 + 0.38 * index, 0.7, 1.0)
            color = {"r": red, "g": green, "b": blue, "a": 1.0}
            common = {"header": self._header, "id": index, "color": color}
            for part, fields in zip(_PARTS, self._shapes(name, output.latest), strict=True):
                if name or part == "names":
                    markers.append(fill(Marker(ns=part), common | fields))
        self._publisher.publish(MarkerArray(markers=markers))

    def _shapes(self, name: str, estimate: Estimate | None) -> list[Fields]:
        trail, gone = self._trails[name], {"action": Marker.DELETE}
        if estimate is None:
            trail.clear()
            return [gone] * len(_PARTS)
        x, y, _ = estimate.base_in_map.tolist()
        cause = self._monitors[name].status.cause
        label: Fields = {
            "type": Marker.TEXT_VIEW_FACING,
            "pose": {"position": build.vector((x, y - 1.5, 1.0))},
            "scale": {"z": 1.4},
            "text": ": ".join(filter(None, (name, _LABELS.get(cause, cause)))),
        } | ({"color": _WARNING} if cause else {})
        if estimate.covariance[0, 0] >= UNKNOWN_VARIANCE:
            trail.clear()
            return [gone, gone if name else label, gone, gone]  # a teammate has a frame of its own
        if not trail or math.dist((trail[-1].x, trail[-1].y), (x, y)) >= _TRAIL_STEP:
            trail.append(Point(x=x, y=y))
        outline = ellipse_outline(np.array([x, y]), estimate.covariance, corners=16).tolist()
        line = {"type": Marker.LINE_STRIP, "scale": {"x": 0.08}}
        size = build.vector((1.3, 0.35, 0.35))
        arrow = {"pose": build.planar_pose(estimate.base_in_map), "scale": size}
        return [
            {"type": Marker.ARROW, **arrow},
            label if label["text"] else gone,
            line | {"points": [Point(x=u, y=v) for u, v in outline]},
            line | {"points": [*trail, Point(x=x, y=y)]},
        ]
