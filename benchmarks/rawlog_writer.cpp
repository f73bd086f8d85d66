// Writes scans as an MRPT rawlog, for lasers.py: rawlog_writer FILE < SCANS.
// A line is a time, the odometry's x, y and yaw, the aperture, the longest range, a count and the
// ranges. MRPT 2.5.8's own carmen2rawlog loses the times, and inverts which ranges are valid.
#include <mrpt/io/CFileOutputStream.h>
#include <mrpt/obs/CObservation2DRangeScan.h>
#include <mrpt/obs/CObservationOdometry.h>
#include <mrpt/serialization/CArchive.h>

#include <iostream>

int main(int, char** arguments) {
  mrpt::io::CFileOutputStream file(arguments[1]);
  auto archive = mrpt::serialization::archiveFrom(file);
  mrpt::obs::CObservationOdometry odometry;
  mrpt::obs::CObservation2DRangeScan scan;
  double time, x, y, yaw;
  size_t count;
  while (std::cin >> time >> x >> y >> yaw >> scan.aperture >> scan.maxRange >> count) {
    odometry.timestamp = scan.timestamp = mrpt::Clock::fromDouble(time);
    odometry.odometry = mrpt::poses::CPose2D(x, y, yaw);
    scan.resizeScan(count);
    for (size_t beam = 0; beam < count; beam++) {
      float range;
      std::cin >> range;
      scan.setScanRange(beam, range);
      scan.setScanRangeValidity(beam, range > 0 && range < scan.maxRange);
    }
    archive << odometry << scan;
  }
}
