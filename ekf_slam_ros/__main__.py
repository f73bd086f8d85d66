"""`python -m ekf_slam_ros` is `ekf-slam`."""

import sys

from ekf_slam_ros.cli.main import main

sys.exit(main())
