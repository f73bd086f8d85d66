"""EKF-SLAM for ROS 2.

The stable interface is the command line, the parameters, the topics and the files. The
subpackages are internal.
"""

__all__ = ["__version__"]
__version__ = "0.1.0"
