"""The figure of `ekf-slam compare`."""

import numpy as np
from matplotlib.figure import Figure

from ekf_slam_ros.association.gates import gate
from ekf_slam_ros.report.comparison import Comparison
from ekf_slam_ros.report.plots import ERROR_AXES, thinned

_POINTS = 1500


def comparison_figure(comparison: Comparison) -> Figure:
    """The paths and times on top. Below, a column per method: errors in 3 sigma, and NEES."""
    methods = list(filter(comparison.is_scored, comparison.runs))
    colours = {method: f"C{index}" for index, method in enumerate(comparison.runs)}
    figure = Figure(figsize=(15, 12), constrained_layout=True)
    top, bottom = np.ravel(np.array(figure.subfigures(2, height_ratios=(2, 3))))
    paths, times = top.subplots(1, 2, gridspec_kw={"width_ratios": (2, 1)})
    if comparison.has_truth:
        paths.plot(*thinned(comparison.reference)[:, 1:3].T, "k--", lw=1, label="truth", zorder=3)
    for method, run in comparison.runs.items():
        paths.plot(*thinned(run.rows)[:, 1:3].T, color=colours[method], lw=0.9, label=method)
        times.barh(method, run.seconds, color=colours[method])
    paths.set(xlabel="x [m]", ylabel="y [m]")
    paths.set_aspect("equal", "datalim")
    paths.legend()
    times.set(xlabel="time taken [s]")
    times.invert_yaxis()

    against = "the truth" if comparison.has_truth else "GraphSLAM"
    bottom.suptitle(f"Error against {against}, with 3 sigma bounds shaded")
    grid = bottom.subplots(4, len(methods), sharex=True)
    for column, method in zip(grid.T, methods, strict=True):
        seconds = thinned(comparison.runs[method].rows[:, 0], _POINTS) - comparison.reference[0, 0]
        errors, bounds = (thinned(part, _POINTS) for part in comparison.errors(method))
        for axes, error, bound in zip(column, errors.T, bounds.T, strict=False):
            axes.fill_between(seconds, -bound, bound, color=colours[method], alpha=0.2, lw=0)
            axes.plot(seconds, error, color=colours[method], lw=0.8)
        nees = np.maximum(thinned(comparison.nees(method), _POINTS), 1e-3)
        column[3].semilogy(seconds, nees, color=colours[method], lw=0.8)
        column[3].axhspan(gate(3, 0.025) / 3, gate(3, 0.975) / 3, color="k", alpha=0.1, lw=0)
        column[0].set_title(method)
        column[3].set_xlabel("time [s]")
    for axes, label in zip(grid[:, 0], (*ERROR_AXES, "NEES, 95% band"), strict=True):
        axes.set_ylabel(label)
    return figure
