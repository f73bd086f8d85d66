"""The report: one self-contained HTML page."""

import base64
import io
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure
from matplotlib.image import imsave

from ekf_slam_ros.diagnosis.findings import HEADLINES
from ekf_slam_ros.occupancy.raster import FREE, OCCUPIED, Grid
from ekf_slam_ros.report import plots
from ekf_slam_ros.report.advice import things_to_do
from ekf_slam_ros.report.contents import Report
from ekf_slam_ros.report.map_view import map_data


def write_report(path: Path, report: Report, grid: Grid | None = None) -> None:
    templates = Environment(loader=PackageLoader("ekf_slam_ros.report", "."), autoescape=True)
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    figures = {
        "truth": plots.truth_figure(report),
        "uncertainty": plots.uncertainty_figure(report),
        "innovations": plots.innovation_figure(report),
        "calibration": plots.calibration_figure(report),
        "correlations": plots.correlation_figure(report),
    }
    page = templates.get_template("report.html.j2").render(
        report=report,
        summary=report.summary,
        headline=HEADLINES[report.summary["verdict"]],
        things_to_do=things_to_do(report.summary["findings"]),
        map_data=map_data(report) | {"grid": grid and _grid_data(grid)},
        images={name: _embedded(figure) for name, figure in figures.items() if figure},
    )
    path.write_text(page, encoding="utf-8")


def _grid_data(grid: Grid) -> dict[str, object]:
    """Its image, in which unknown cells are clear, and that image's corners."""
    image, (x, y), (height, width) = io.BytesIO(), grid.origin, grid.cells.shape
    colors = np.zeros((256, 4), np.uint8)
    colors[FREE], colors[OCCUPIED] = (120, 160, 200, 45), (40, 40, 40, 255)
    imsave(image, colors[grid.cells[::-1]], format="png")
    corners = [x, y + height * grid.resolution], [x + width * grid.resolution, y]
    return {"image": _as_url(image), "corners": corners}


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    return _as_url(image)


def _as_url(image: io.BytesIO) -> str:
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
