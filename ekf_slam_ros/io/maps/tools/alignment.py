"""Moves a map onto control points, and bends it as far as its covariance allows.

This is a Kalman update by the points, in which the map's pose has a flat prior and its scale the
prior in `common_errors`. docs/reference/map-tools.md says what becomes of each part of the map.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ekf_slam_ros.association.gates import gate, mahalanobis
from ekf_slam_ros.errors import UserError
from ekf_slam_ros.filters.conditional import Layout
from ekf_slam_ros.geometry.arrays import Array
from ekf_slam_ros.geometry.pose import compose, transform_points
from ekf_slam_ros.geometry.rigid_fit import rigid_fit
from ekf_slam_ros.io.maps.datum import moved, with_places_moved
from ekf_slam_ros.io.maps.tools.control_points import MARK_STDDEV, Screening, screen
from ekf_slam_ros.io.maps.tools.covariance import EXACT_VARIANCE, MapCovariance
from ekf_slam_ros.io.maps.tools.edits import without
from ekf_slam_ros.slam.inputs.records import LandmarkId
from ekf_slam_ros.slam.inputs.stored_map import CommonErrors, LandmarkMap
from ekf_slam_ros.slam.state.storing.lost_correlations import with_shared_errors

MAX_POINTS = 500  # the test's time grows with the cube of their number
_MAX_FACTOR = 3.0**2  # a scatter of more deviations is a mistake, not an optimistic covariance
_NEIGHBOURS = 8  # landmarks whose motion a last pose follows
_SURVEY_SECONDS = 86_400.0  # a survey counts as a day of fixes, over which GPS errors repeat


@dataclass
class Alignment:
    map: LandmarkMap
    ids: list[LandmarkId]
    """Of the control points that are in the map. `screening` and the residuals count these."""
    screening: Screening
    old_in_new: Array
    scale: float
    rigid_residuals: Array
    """Each point less its landmark, after the rigid motion alone."""
    residuals: Array
    influences: Array
    """For each kept point, how far its largest undetectable error would move some landmark."""

    @property
    def largest_stddev(self) -> float:
        """Of a landmark that is no wall, along its worst axis, with the common errors."""
        common, points = self.map.common_errors or CommonErrors(), self.map.points
        own = [np.zeros((2, 2)) if i.covariance is None else i.covariance[:2, :2] for i in points]
        arms = np.array([math.dist(item.mean[:2], common.centre) for item in points])
        shared = (
            common.offset_stddev**2 + (arms * max(common.scale_stddev, common.heading_stddev)) ** 2
        )
        return math.sqrt((np.linalg.eigvalsh(own)[:, 1] + shared).max())


def align(landmark_map: LandmarkMap, points: LandmarkMap) -> Alignment:
    """Raises `UserError` if the points cannot place the map."""
    landmark_map, points = (
        with_shared_errors(each) if each.has_lost_correlations else each
        for each in (landmark_map, points)
    )
    ids, blocks, sources = _matches(landmark_map, points)
    prior, survey = MapCovariance(landmark_map), MapCovariance(points)
    rows, given_rows = prior.position_rows(blocks), survey.position_rows(sources)
    mapped, given = prior.mean[rows].reshape(-1, 2), survey.mean[given_rows].reshape(-1, 2)
    common, of_map, noise = landmark_map.common_errors, prior.of(rows), survey.of(given_rows)
    by_scale = (common.scale_stddev if common else 0.0) * (mapped - mapped.mean(axis=0)).ravel()
    screening = screen(mapped, given, of_map + np.outer(by_scale, by_scale), noise)
    _require_agreement(ids, mapped, given, screening)

    kept = screening.kept
    used = np.add.outer(2 * np.array(kept), [0, 1]).ravel()
    old_in_new = rigid_fit(mapped[kept], given[kept])
    result, scale, by_points = _fused(
        moved(landmark_map, old_in_new),
        [blocks[n] for n in kept],
        given[kept],
        noise[np.ix_(used, used)],
        screening.variance_factor,
    )
    exact = {blocks[n] for n in kept if points.landmarks[sources[n]].covariance is None}
    for block, place in zip(blocks, given, strict=True):
        if block in exact and result.landmarks[block].covariance is not None:
            result.landmarks[block].mean[:2] = place  # it is there, but for rounding
    result = without(result, exact={n for n in exact if len(result.landmarks[n].mean) == 2})

    is_same_frame = _is_in_place(
        mapped[kept], given[kept], (of_map + noise)[np.ix_(used, used)], common
    )
    result.datum = points.datum or (landmark_map.datum if is_same_frame else None)
    result.fix_seconds = (
        None if result.datum is None else max(result.fix_seconds or 0, _SURVEY_SECONDS)
    )
    residuals = given - [result.landmarks[block].mean[:2] for block in blocks]
    rigid_residuals = given - transform_points(old_in_new, mapped)
    by_points = by_points[prior.position_rows(range(len(result.landmarks)))]
    moves = np.einsum("lanb,nb->aln", by_points.reshape(-1, 2, len(kept), 2), screening.detectable)
    influences = np.hypot(*moves).max(axis=0)
    return Alignment(
        result, ids, screening, old_in_new, scale, rigid_residuals, residuals, influences
    )


def _matches(
    landmark_map: LandmarkMap, points: LandmarkMap
) -> tuple[list[LandmarkId], list[int], list[int]]:
    """The ids that both have, and their indices in each."""
    mapped, given = (
        {item.id: n for n, item in enumerate(each.landmarks) if item.id is not None}
        for each in (landmark_map, points)
    )
    ids = [key for key in given if key in mapped]
    if len(ids) < 2:
        raise UserError(
            f"aligning needs two control points with ids of the map, and there are {len(ids)}; "
            f"the map has {listed([*mapped])}, and the points have {listed([*given])}"
        )
    if len(ids) > MAX_POINTS:
        raise UserError(f"{len(ids)} control points are over the limit of {MAX_POINTS}")
    return ids, [mapped[key] for key in ids], [given[key] for key in ids]


def listed(ids: list[LandmarkId]) -> str:
    more = f" and {len(ids) - 8} more" if len(ids) > 8 else ""
    return ", ".join(map(str, ids[:8])) + more if ids else "no ids"


def _require_agreement(
    ids: list[LandmarkId], mapped: Array, given: Array, screening: Screening
) -> None:
    def scatter(places: Array, others: Array) -> float:
        gaps = transform_points(rigid_fit(places, others), places) - others
        return math.sqrt((gaps**2).sum(axis=1).mean())

    kept = screening.kept if len(screening.kept) > 1 else [*range(len(ids))]
    sizes = [math.sqrt(places[kept].var(axis=0).sum()) for places in (mapped, given)]
    if min(sizes) < MARK_STDDEV:
        raise UserError("the control points lie at one place, which leaves the map's heading open")
    gap, ratio = scatter(mapped, given), sizes[1] / sizes[0]
    is_mirrored = len(ids) > 2 and scatter(mapped, given[:, ::-1]) < gap / 10
    is_consistent = len(screening.kept) > 1 and screening.variance_factor <= _MAX_FACTOR
    if is_consistent and not (is_mirrored and screening.suspects):
        return
    if is_mirrored:
        cause = "they fit its mirror image; are x and y swapped?"
    elif abs(math.log(ratio)) > 0.02 and scatter(mapped * ratio, given) < gap / 10 and len(ids) > 2:
        cause = f"they lie {ratio:.4g} times as far apart; check their unit, and the tags' size"
    elif len(screening.kept) < 2 or len(ids) < 4:
        named = sorted({n for group in screening.suspects for n in group}) or kept
        cause = f"they are too few to tell which of {listed([ids[n] for n in named])} is wrong"
    else:
        cause = (
            f"that is {math.sqrt(screening.variance_factor):.1f} times their deviations, and no "
            "few points explain it; check them, or give them a larger 'stddev'"
        )
    raise UserError(f"the control points differ from the map by {gap:.3f} m RMS, and {cause}")


def _fused(
    start: LandmarkMap, blocks: list[int], given: Array, noise: Array, factor: float
) -> tuple[LandmarkMap, float, Array]:
    """Updates a map that is nearly in place. Also gives its scale, and the gain of its mean."""
    prior, common = MapCovariance(start), start.common_errors or CommonErrors()
    rows, layout, centre = prior.position_rows(blocks), prior.layout, given.mean(axis=0)
    # By a shift, a turn, and the scale in units of its deviation.
    jacobian = np.pad(layout.rigid_jacobian(centre, prior.mean), ((0, 0), (0, 1)))
    jacobian[layout.x, 3] = common.scale_stddev * jacobian[layout.x + 1, 2]
    jacobian[layout.x + 1, 3] = -common.scale_stddev * jacobian[layout.x, 2]

    is_exact = np.repeat([start.landmarks[block].covariance is None for block in blocks], 2)
    cross, residual = prior.with_all(rows), given.ravel() - prior.mean[rows]
    covariance = cross[rows] + noise + np.diag(np.where(is_exact, MARK_STDDEV**2, EXACT_VARIANCE))
    gain, weighted = (np.linalg.solve(covariance, b.T).T for b in (cross, jacobian[rows].T))
    information = weighted @ jacobian[rows] + np.diag([0, 0, 0, 1.0])
    motion_gain = np.linalg.solve(information, weighted)
    unexplained = jacobian - gain @ jacobian[rows]
    whole_gain = gain + unexplained @ motion_gain
    mean = prior.mean + whole_gain @ residual

    # The scale's error stays outside the covariance. So does that of the pose if the map has exact
    # or independent landmarks, which cannot share an error.
    variances = factor * np.linalg.inv(information).diagonal()
    x, y = centre.tolist()
    errors = CommonErrors((x, y), common.scale_stddev * math.sqrt(variances[3]))
    is_correlated = start.joint_covariance is not None or start.submaps is not None
    if is_correlated and all(item.covariance is not None for item in start.landmarks):
        gain += unexplained[:, :3] @ np.linalg.solve(information[:3, :3], weighted[:3])
    else:
        heading, offset = math.sqrt(variances[2]), math.sqrt(variances[:2].max())
        errors = replace(errors, heading_stddev=heading, offset_stddev=offset)
    result = prior.updated(blocks, cross, gain, covariance, mean, factor)
    scale = 1 + common.scale_stddev * float(motion_gain[3] @ residual)
    for line in result.lines:
        line.extent = scale * line.extent[0], scale * line.extent[1]
    return replace(_with_places_carried(start, result), common_errors=errors), scale, whole_gain


def _with_places_carried(before: LandmarkMap, after: LandmarkMap) -> LandmarkMap:
    """Last poses, scans, and where displaced landmarks seem to be follow those around them."""
    old, new = (np.array([item.mean[:2] for item in each.landmarks]) for each in (before, after))
    tree = cKDTree(old)

    def carried(pose: Array) -> Array:
        near = tree.query(pose[:2], min(_NEIGHBOURS, len(old)))[1]
        return compose(rigid_fit(old[near], new[near]), pose)

    return with_places_moved(after, carried)


def _is_in_place(
    mapped: Array, given: Array, covariance: Array, common: CommonErrors | None
) -> bool:
    """Whether the points are where the map has them, within its stated error on the Earth."""
    common = common or CommonErrors()
    rigid = Layout([2] * len(mapped)).rigid_jacobian(np.array(common.centre), mapped.ravel())
    variances = np.square([common.offset_stddev, common.offset_stddev, common.heading_stddev])
    covariance = covariance + rigid * variances @ rigid.T + MARK_STDDEV**2 * np.eye(len(rigid))
    spans = [slice(2 * n, 2 * n + 2) for n in range(len(mapped))]
    squares = map(mahalanobis, given - mapped, (covariance[at, at] for at in spans))
    return bool(np.median([*squares]) < _MAX_FACTOR * gate(2, 0.99))
