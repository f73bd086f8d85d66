"""What the reader of a report should do, by the causes of its findings."""

from collections.abc import Iterable, Mapping
from typing import Any

from ekf_slam_ros.diagnosis.findings import GOOD, as_yaml

_WHEELS = "Check the wheels' grip, and that nothing else publishes on the odometry's topic."
_IF_SERIOUS = {
    "not_placed": "Give a start pose, or drive to where the map has landmarks or GPS a clear sky.",
    "no_odometry": "Record the odometry of every robot.",
    "sensor_unused": "Look under Drops for why that sensor's messages were not used.",
    "odometry_alone": "Add a laser, a detector or GPS: odometry alone drifts without bound.",
    "outliers": "Unset any noise that you have set, and check the sensor's mount and stamps.",
    "no_transform": "Publish the missing transform, or set the sensor's 'mount'.",
    "input_dropped": "Look under Drops for the input that was lost, and why.",
    "noise_too_small": "Unset the noise parameters, so that they are learnt.",
    "beyond_tolerance": (
        "Add landmarks where the deviation peaks, in the plot below, or raise 'tolerance' if the "
        "robot can live with that."
    ),
    "doubt": (
        "Step the map to the times that are shaded in the plot below. If the place looks like "
        "another or has few landmarks, add a tag there."
    ),
    "relocalised": "Find the jump in the path. If the robot was not moved, check the map there.",
    "map_moved": "Check the GPS base station, and any waypoints that were stored in the map frame.",
    "time_went_back": "Replay one drive at a time, or keep the clock from being reset.",
    **dict.fromkeys(("slip", "reopened", "odometry_jump"), _WHEELS),
    "clock_set_back": "Have the clock slewed, not stepped, while the robot drives.",
    "map_outdated": "Put the displaced landmarks back, or map them anew with 'mode: slam'.",
    "frequent_changes": "Fix the landmarks in place, and check that this is the right map.",
    "not_smoothed": "Use the filter's path; or run `ekf-slam tune`, and smooth with its file.",
    "truth": "Check that the truth has the bag's clock and the map's frame.",
    "camera_not_calibrated": "Calibrate the camera.",
    "sensor_mirrored": "Turn the sensor over in TF.",
    "gyro_units": "Have the IMU's driver give rad/s.",
    "two_publishers": "Stop one of the two sources on the odometry's topic.",
}
_ALWAYS = {
    "knocked": "Tighten the sensor that was knocked, and correct its transform.",
    "tilted": "Correct the camera's roll and pitch in TF.",
    "duplicate": "Give one of the two landmarks that share an id another.",
    "landmark_moving": "Fix the landmarks that keep moving, or list them under 'ignore_ids'.",
    "missing_landmarks": "Put the missing landmarks back, or remove them with `ekf-slam edit`.",
    "jump": "Check the GPS base station.",
    "gyro_sign": "Correct the IMU's mount in TF, or its driver.",
}


def things_to_do(findings: Iterable[Mapping[str, Any]]) -> list[str]:
    """For findings as `summary.json` has them, in their order."""
    steps = []
    for item in findings:
        advice = _ALWAYS if item["level"] == GOOD else _ALWAYS | _IF_SERIOUS
        remedy = item.get("remedy")
        steps.append(f"Set {as_yaml(remedy)}." if remedy else advice.get(item.get("cause", "")))
    return [*dict.fromkeys(filter(None, steps))]
