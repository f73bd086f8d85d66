from collections import Counter

from support.data import ROOT


def test_no_folder_holds_over_fifteen_modules():
    sizes = Counter(path.parent for path in (ROOT / "ekf_slam_ros").rglob("*.py"))
    assert 0 < max(sizes.values()) <= 15, sizes.most_common(1)
