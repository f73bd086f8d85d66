// MRPT's EKF-SLAM for speed.py. Arguments: the deviations of range and bearing.
// In, per frame: the motion, its covariance, a count, and each sighting's id, range and bearing.
// Out, per frame: seconds, x, y, and the peak memory in MB.
#include <mrpt/obs/CActionRobotMovement2D.h>
#include <mrpt/obs/CObservationBearingRange.h>
#include <mrpt/slam/CRangeBearingKFSLAM2D.h>

#include <chrono>
#include <fstream>
#include <iostream>

using namespace mrpt;

// getrusage would include the parent's memory from before the exec.
double peak_megabytes() {
  std::ifstream status("/proc/self/status");
  std::string word;
  double kilobytes = 0;
  while (status >> word && word != "VmHWM:") {}
  status >> kilobytes;
  return kilobytes / 1024;
}

int main(int, char** argv) {
  slam::CRangeBearingKFSLAM2D filter;
  filter.options.std_sensor_range = std::stof(argv[1]);
  filter.options.std_sensor_yaw = std::stof(argv[2]);
  for (double x, y, yaw; std::cin >> x >> y >> yaw;) {
    auto step = poses::CPosePDFGaussian::Create(poses::CPose2D(x, y, yaw));
    for (int entry = 0; entry < 9; ++entry) std::cin >> step->cov(entry / 3, entry % 3);
    obs::CActionRobotMovement2D movement;
    movement.poseChange = step;
    auto actions = obs::CActionCollection::Create();
    actions->insert(movement);

    auto seen = obs::CObservationBearingRange::Create();
    seen->maxSensorDistance = 8;
    seen->fieldOfView_yaw = 2 * M_PI;
    size_t count;
    std::cin >> count;
    seen->sensedData.resize(count);
    for (auto& item : seen->sensedData) std::cin >> item.landmarkID >> item.range >> item.yaw;
    auto frame = obs::CSensoryFrame::Create();
    frame->insert(seen);

    poses::CPosePDFGaussian pose;
    const auto started = std::chrono::steady_clock::now();
    filter.processActionObservation(actions, frame);
    filter.getCurrentRobotPose(pose);
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - started;
    std::cout << taken.count() << ' ' << pose.mean.x() << ' ' << pose.mean.y() << ' '
              << peak_megabytes() << '\n';
  }
}
