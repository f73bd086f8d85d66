"""The report: one HTML page that needs nothing else."""

import base64
import io
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.pipeline.records import LandmarkMap
from ekf_slam_ros.report.plots import Paths, map_figure, uncertainty_figure


def write_report(
    path: Path,
    title: str,
    paths: Paths,
    landmark_map: LandmarkMap,
    summary: dict[str, Any],
    truth: Array | None = None,
) -> None:
    templates = Environment(loader=PackageLoader("ekf_slam_ros.report", "."), autoescape=True)
    page = templates.get_template("report.html.j2").render(
        title=title,
        duration=np.ptp(np.concatenate([rows[:, 0] for rows in paths.values()])),
        map=landmark_map,
        summary=summary,
        map_image=_embedded(map_figure(paths, landmark_map, truth)),
        uncertainty_image=_embedded(uncertainty_figure(paths)),
    )
    path.write_text(page, encoding="utf-8")


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="svg")
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
