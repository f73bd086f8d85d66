"""Draws a whole team on one topic, so that one RViz file serves any names."""

import colorsys
import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
from geometry_msgs.msg import Point
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from ekf_slam_ros.geometry.ellipse import ellipse_outline
from ekf_slam_ros.io.messages import message_fields as build
from ekf_slam_ros.io.messages.message_fields import Fields
from ekf_slam_ros.ros.messages import LATCHED, fill, publisher
from ekf_slam_ros.ros.outputs.pose_output import PoseOutput
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE, Estimate

_TRAIL, _TRAIL_STEP = 150, 0.3  # points, and m between them
_PARTS = "robots", "names", "ellipses", "trails"


class RobotMarkers:
    def __init__(self, node: Node, outputs: Mapping[str, PoseOutput], frame: str) -> None:
        self._outputs, self._header = outputs, build.header(0, frame)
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
                markers.append(fill(Marker(ns=part), common | fields))
        self._publisher.publish(MarkerArray(markers=markers))

    def _shapes(self, name: str, estimate: Estimate | None) -> list[Fields]:
        trail = self._trails[name]
        if estimate is None or estimate.covariance[0, 0] >= UNKNOWN_VARIANCE:
            trail.clear()
            return [{"action": Marker.DELETE}] * len(_PARTS)
        x, y, _ = estimate.base_in_map.tolist()
        if not trail or math.dist((trail[-1].x, trail[-1].y), (x, y)) >= _TRAIL_STEP:
            trail.append(Point(x=x, y=y))
        outline = ellipse_outline(np.array([x, y]), estimate.covariance, corners=16).tolist()
        line = {"type": Marker.LINE_STRIP, "scale": {"x": 0.04}}
        above = {"position": build.vector((x, y + 0.5, 0.5))}
        size = build.vector((0.7, 0.15, 0.15))
        arrow = {"pose": build.planar_pose(estimate.base_in_map), "scale": size}
        return [
            {"type": Marker.ARROW, **arrow},
            {"type": Marker.TEXT_VIEW_FACING, "pose": above, "scale": {"z": 0.5}, "text": name},
            line | {"points": [Point(x=u, y=v) for u, v in outline]},
            line | {"points": [*trail, Point(x=x, y=y)]},
        ]
