"""A marker that is really moved, from its sightings to what the user is told."""

import pytest

from ekf_slam_ros.settings.live import LiveSettings
from support.bench import Bench, parked
from support.runs import run_messages

TAGS = {1: (3.0, 1.0), 2: (2.0, -2.0), 3: (5.0, -0.5), 4: (-2.0, 2.0), 5: (-3.0, -1.0)}
BEFORE, AFTER = parked(100.0, 20, TAGS), parked(102.0, 80, TAGS | {1: (3.0, 3.0)})


def test_a_replay_names_it_and_is_good():
    summary = run_messages(BEFORE + AFTER).summary
    (change,) = summary["changes"]
    assert (change["kind"], change["subject"], summary["verdict"]) == ("moved", 1, "good")
    assert change["size"] == pytest.approx(2.0, abs=0.1)
    assert "landmark_moved" in [item["cause"] for item in summary["findings"]]


@pytest.mark.parametrize("was_logged", [True, False])
def test_going_over_the_inputs_again_lists_and_logs_it_once(was_logged):
    bench = Bench(LiveSettings({}))
    for message in BEFORE + AFTER:
        bench.send(message)
    (change,) = bench.health.changes
    if not was_logged:  # as when only the mended set-up shows it
        bench.health.changes.clear()
        bench.warnings.clear()
    bench.health.change(106.0, "knocked", "markers", 0.1, "an effect of the faulty set-up")
    bench.health.forget_events()
    bench.supervisor._restarts.go_back()
    assert (bench.health.changes, bench.warned(change.text)) == ([change], 1)
    assert bench.supervisor.monitors[""].status.is_localized


def test_the_node_names_it_and_stays_localized(peer):
    from support.live import LATCHED

    localized = peer.listen("/ekf_slam/localized", "std_msgs/msg/Bool", LATCHED)
    markers = peer.listen("/ekf_slam/landmarks", "visualization_msgs/msg/MarkerArray")
    peer.start({"sensors": ["markers"]})
    peer.play(BEFORE + AFTER)
    assert peer.diagnosis("changes", "moved").level == b"\0"
    peer.wait(lambda: markers and any(m.text.startswith("1: moved") for m in markers[-1].markers))
    assert localized[-1].data
