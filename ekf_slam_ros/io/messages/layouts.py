"""Fields of the messages that we read beyond the standard ones, for bags with no definitions.

ROS 2 Humble's SQLite bags store type names only. Fields are separated by `;`.
"""

_HEADER = "std_msgs/Header header"
_POSE = "geometry_msgs/Pose"
_GPS_NUMBERS = """latitude longitude altitude track speed climb pitch roll dip time gdop pdop hdop
vdop tdop err err_horz err_vert err_track err_speed err_climb err_time err_pitch err_roll err_dip"""

LAYOUTS: dict[str, dict[str, str]] = {
    "apriltag_msgs": {
        "Point": "float64 x; float64 y",
        "AprilTagDetection": "string family; int32 id; int32 hamming; float32 goodness; "
        "float32 decision_margin; Point centre; Point[4] corners; float64[9] homography",
        "AprilTagDetectionArray": f"{_HEADER}; AprilTagDetection[] detections",
    },
    "isaac_ros_apriltag_interfaces": {
        "AprilTagDetection": "string family; int32 id; geometry_msgs/Point center; "
        "geometry_msgs/Point[4] corners; geometry_msgs/PoseWithCovarianceStamped pose",
        "AprilTagDetectionArray": f"{_HEADER}; AprilTagDetection[] detections",
    },
    "aruco_opencv_msgs": {
        "MarkerPose": f"uint16 marker_id; {_POSE} pose",
        "BoardPose": f"string board_name; {_POSE} pose",
        "ArucoDetection": f"{_HEADER}; MarkerPose[] markers; BoardPose[] boards",
    },
    "ros2_aruco_interfaces": {
        "ArucoMarkers": f"{_HEADER}; int64[] marker_ids; {_POSE}[] poses",
    },
    "aruco_msgs": {
        "Marker": f"{_HEADER}; uint32 id; {_POSE}WithCovariance pose; float64 confidence",
        "MarkerArray": f"{_HEADER}; Marker[] markers",
    },
    "fiducial_msgs": {
        "FiducialTransform": "int32 fiducial_id; geometry_msgs/Transform transform; "
        "float64 image_error; float64 object_error; float64 fiducial_area",
        "FiducialTransformArray": f"{_HEADER}; int32 image_seq; FiducialTransform[] transforms",
    },
    "vision_msgs": {
        "ObjectHypothesis": "string class_id; float64 score",
        "ObjectHypothesisWithPose": f"ObjectHypothesis hypothesis; {_POSE}WithCovariance pose",
        "BoundingBox3D": f"{_POSE} center; geometry_msgs/Vector3 size",
        "Detection3D": f"{_HEADER}; ObjectHypothesisWithPose[] results; BoundingBox3D bbox; "
        "string id",
        "Detection3DArray": f"{_HEADER}; Detection3D[] detections",
    },
    "cartographer_ros_msgs": {
        "LandmarkEntry": f"string id; {_POSE} tracking_from_landmark_transform; "
        "float64 translation_weight; float64 rotation_weight",
        "LandmarkList": f"{_HEADER}; LandmarkEntry[] landmarks",
    },
    "mrpt_msgs": {
        "SingleRangeBearingObservation": "float64 range; float64 yaw; float64 pitch; int32 id",
        "ObservationRangeBearing": f"{_HEADER}; {_POSE} sensor_pose_on_robot; "
        "float64 min_sensor_distance; float64 max_sensor_distance; float64 sensor_std_range; "
        "float64 sensor_std_yaw; float64 sensor_std_pitch; "
        "SingleRangeBearingObservation[] sensed_data",
    },
    "ackermann_msgs": {
        "AckermannDrive": "float32 steering_angle; float32 steering_angle_velocity; float32 speed; "
        "float32 acceleration; float32 jerk",
        "AckermannDriveStamped": f"{_HEADER}; AckermannDrive drive",
    },
    "gps_msgs": {
        "GPSStatus": f"{_HEADER}; uint16 satellites_used; int32[] satellite_used_prn; "
        "uint16 satellites_visible; int32[] satellite_visible_prn; int32[] satellite_visible_z; "
        "int32[] satellite_visible_azimuth; int32[] satellite_visible_snr; int16 status; "
        "uint16 motion_source; uint16 orientation_source; uint16 position_source",
        "GPSFix": f"{_HEADER}; GPSStatus status; "
        + "".join(f"float64 {name}; " for name in _GPS_NUMBERS.split())
        + "float64[9] position_covariance; uint8 position_covariance_type",
    },
    "ros_gz_interfaces": {
        "LogicalCameraImageModel": f"string name; {_POSE} pose",
        "LogicalCameraImage": f"{_HEADER}; {_POSE} pose; LogicalCameraImageModel[] model",
    },
}
