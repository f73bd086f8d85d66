"""Publishes the map as markers for RViz."""

import numpy as np
from rclpy.node import Node
from visualization_msgs.msg import Marker, MarkerArray

from ekf_slam_ros.geometry.ellipse import ellipse_outline
from ekf_slam_ros.io import message_fields as build
from ekf_slam_ros.io.message_fields import Fields
from ekf_slam_ros.models.line import end_points
from ekf_slam_ros.perception.scan_features import CYLINDER, LINE
from ekf_slam_ros.pipeline.pipeline import Pipeline
from ekf_slam_ros.pipeline.records import MappedLandmark
from ekf_slam_ros.ros.messages import LATCHED, fill

BATCH = 50
"""Landmarks per message. A larger map is sent in turns, so that no message stalls the node."""

_ESTIMATED = {"r": 0.95, "g": 0.45, "b": 0.1, "a": 1.0}
_EXACT = {"r": 0.2, "g": 0.75, "b": 0.35, "a": 1.0}
_WHITE = {"r": 1.0, "g": 1.0, "b": 1.0, "a": 1.0}


class LandmarkOutput:
    def __init__(self, node: Node, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._publisher = node.create_publisher(MarkerArray, "~/landmarks", LATCHED)
        self._next = 0
        self._shown: dict[int, list[str]] = {}
        """The marker namespaces in use for each place in the list of landmarks."""

    def publish(self) -> None:
        if not self._publisher.get_subscription_count():
            return
        estimator = self._pipeline.fusion.estimator
        landmarks = estimator.exported_landmarks()
        count = max(len(landmarks), max(self._shown, default=-1) + 1)
        first = self._next if self._next < count else 0
        self._next = first + BATCH
        # A zero stamp makes RViz use the latest transform, whatever its fixed frame is.
        header = build.header(0, self._pipeline.settings.map_frame)
        markers = []
        for index in range(first, min(self._next, count)):
            exists = index < len(landmarks)
            shapes = _shapes(estimator.export_landmark(landmarks[index])) if exists else {}
            gone = {name: {"action": Marker.DELETE} for name in self._shown.pop(index, [])}
            if shapes:
                self._shown[index] = list(shapes)
            for name, fields in (gone | shapes).items():
                markers.append({"header": header, "ns": name, "id": index, **fields})
        self._publisher.publish(fill(MarkerArray(), {"markers": markers}))


def _shapes(landmark: MappedLandmark) -> dict[str, Fields]:
    """A landmark's markers, by namespace."""
    x, y, *yaw = landmark.mean.tolist()
    color = _EXACT if landmark.covariance is None else _ESTIMATED
    if landmark.kind == LINE:
        ends = [build.vector(end) for end in end_points(landmark.mean, landmark.extent).tolist()]
        return {
            "lines": {
                "type": Marker.LINE_LIST,
                "scale": {"x": 0.05},
                "color": color,
                "points": ends,
            }
        }
    pose = build.planar_pose((x, y, yaw[0] if yaw else 0.0))
    kind, size = (Marker.ARROW, (0.5, 0.1, 0.1)) if yaw else (Marker.SPHERE, (0.2, 0.2, 0.2))
    if landmark.kind == CYLINDER:
        kind, size = Marker.CYLINDER, (2 * landmark.radius, 2 * landmark.radius, 0.5)
    shapes = {
        "landmarks": {"type": kind, "pose": pose, "scale": build.vector(size), "color": color}
    }
    if landmark.id is not None:
        shapes["labels"] = {
            "type": Marker.TEXT_VIEW_FACING,
            "pose": {"position": build.vector((x, y + 0.35, 0.35))},
            "scale": {"z": 0.35},
            "color": _WHITE,
            "text": str(landmark.id),
        }
    if landmark.covariance is not None:
        outline = ellipse_outline(np.zeros(2), landmark.covariance, corners=16)
        shapes["ellipses"] = {
            "type": Marker.LINE_STRIP,
            "pose": {"position": build.vector((x, y))},
            "scale": {"x": 0.02},
            "color": color,
            "points": [build.vector(corner) for corner in outline.tolist()],
        }
    return shapes
