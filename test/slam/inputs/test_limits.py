"""Input rate, and the garbage collector on a large map."""

import subprocess
import sys

from support.bench import TAGS, Bench


def test_odometry_past_the_rate_limit_is_refused_and_the_pose_goes_on():
    bench = Bench()
    for step in range(3000):
        bench.odom((step * 1e-5, 0, 0), step=1e-5)
    assert 900 < bench.dropped("/odom")["too fast"] < 1000
    assert bench.warned("too fast", "2000")
    bench.odom((0.1, 0, 0))
    assert abs(bench.pose[0] - 0.1) < 1e-9


def test_a_flood_of_detections_is_refused_and_costs_the_map_nothing():
    bench = Bench({"sensors": ["markers"]})
    bench.stay(40, TAGS)
    for _ in range(2500):
        bench.see({})
        bench.see(TAGS, stamp=bench.time - 0.01)
    bench.stay(5, TAGS)
    assert bench.dropped("/detections")["too fast"] >= 500
    assert bench.landmarks.keys() == TAGS.keys()


def test_a_thousand_hertz_are_within_the_limit():
    bench = Bench()
    for _ in range(3000):
        bench.odom(step=1e-3)
    assert len(bench.estimates) == 3000


def test_what_has_piled_up_is_not_swept_again_but_garbage_is():
    program = """
import gc, weakref
from ekf_slam_ros.gc_pauses import limit_gc_pauses
class Thing: pass
limit_gc_pauses()
pile = [[] for _ in range(1_000_000)]
ring = Thing()
ring.me, watch = ring, weakref.ref(ring)
del ring
gc.collect()
assert watch() is None and len(gc.get_objects()) < len(pile) / 2
"""
    subprocess.run([sys.executable, "-c", program], check=True)
