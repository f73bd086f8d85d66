import pytest
from promises.interface import RELEASES


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.fixture
def files(release, tmp_path, monkeypatch):
    """The working folder, with a copy of the release's bags, maps and parameter files."""
    release.unpack(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path
