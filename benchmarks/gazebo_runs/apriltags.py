"""The AprilTag library's own images of its tags, and its detector, as `apriltag_ros` uses it."""

import ctypes
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.image import imsave
from pupil_apriltags import Detector

from ekf_slam_ros.io.messages.message_fields import Fields

FAMILY = "tag36h11"
BLACK_SHARE = 0.8
"""Of a texture's width, which has a white margin."""


class _Image(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int32) for name in ("width", "height", "stride")),
        ("cells", ctypes.POINTER(ctypes.c_uint8)),
    )


class Tags(Detector):
    def __init__(self) -> None:
        super().__init__(families=FAMILY, quad_decimate=1.0)

    def __del__(self) -> None:
        """The library would free the family before the detector that uses it."""

    def write_texture(self, key: int, path: Path) -> None:
        self.libc.apriltag_to_image.restype = ctypes.POINTER(_Image)
        image = self.libc.apriltag_to_image(self.tag_families[FAMILY], key).contents
        code = np.ctypeslib.as_array(image.cells, (image.height, image.stride))[2:8, 2:8]
        cells = np.pad(np.pad(code, 1), 1, constant_values=255)  # this build misdraws the borders
        imsave(path, cells.repeat(50, 0).repeat(50, 1), cmap="gray")

    def detections(self, image: Any) -> list[Fields]:
        """From a `gz.msgs.Image` in colour."""
        pixels = np.frombuffer(image.data, np.uint8).reshape(image.height, image.width, 3)
        return [
            {
                "family": FAMILY,
                "id": tag.tag_id,
                "decision_margin": tag.decision_margin,
                "centre": dict(zip("xy", tag.center, strict=True)),
                "corners": [dict(zip("xy", corner, strict=True)) for corner in tag.corners],
            }
            for tag in self.detect(np.ascontiguousarray(pixels[:, :, 1]))
            if not tag.hamming
        ]
