import pytest

from gazebo_runs import server


@pytest.fixture
def gazebo(monkeypatch):
    if not server.GZ.exists():
        pytest.skip("Gazebo is not installed; run scripts/setup --gazebo")
    monkeypatch.setenv("PYTHONPATH", str(server.ROOT / "benchmarks"), prepend=":")
    return server
