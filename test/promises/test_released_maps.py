"""A map that a release saved opens whole."""

import numpy as np
import pytest
from promises import saved_map
from promises.interface import RELEASES, replay

from ekf_slam_ros import Slam

pytestmark = pytest.mark.parametrize(
    ("release", "name"),
    [pytest.param(r, name, id=f"{r.name}-{name}") for r in RELEASES for name in r["maps"]],
)


def close(values):
    if isinstance(values, str):
        return values
    return pytest.approx(values, rel=1e-7, abs=1e-11)


@pytest.mark.parametrize("mode", ["slam", "localization"])
def test_a_map_opens_whole(release, name, mode, files, caplog):
    """What the API does not show is read from the map, saved again by the filter that opened it."""
    held = release["maps"][name]
    slam = Slam({"map.load": f"maps/{name}.yaml", "mode": mode})
    assert [item.id for item in slam.landmarks] == [item.get("id") for item in held["landmarks"]]
    for item, entry in zip(slam.landmarks, held["landmarks"], strict=True):
        size = 3 if "yaw" in entry else 2
        covariance = np.reshape(entry.get("covariance", [0] * size**2), (size, size))
        assert [item.x, item.y] == close([entry["x"], entry["y"]])
        assert item.covariance == close(covariance[:2, :2])

    slam.save_map("again.yaml")
    tree, joint = saved_map.read(files / "again.yaml")
    assert tree.get("datum") == held["datum"]
    for part in ("landmarks", "lines"):
        for entry, expected in zip(tree.get(part, []), held[part], strict=True):
            assert {key: entry.get(key) for key in expected} == {
                key: close(value) for key, value in expected.items()
            }
            assert ("covariance" in entry) == ("covariance" in expected)
    with np.load(release.folder / "joint_covariances.npz") as joints:
        assert joint == close(joints[name])
    assert not caplog.records


def test_a_replay_localises_in_a_map(release, name, files, capsys):
    """The robot is not told that it starts 0.6 m from the origin."""
    held = release["maps"][name]
    given = held["parameters"] | {"map.load": f"maps/{name}.yaml"}
    summary, rows = replay("robot", given | {"mode": "localization"}, files / "out")
    assert summary["placed"]
    assert not summary["notes"]
    assert "correlations" not in capsys.readouterr().err
    assert rows[-1, 1:4] == pytest.approx(held["localised_at"], abs=0.1)
