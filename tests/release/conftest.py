import pytest

from tests.helpers.release import Site, unpack_release


@pytest.fixture(scope="session")
def release_1(tmp_path_factory):
    return unpack_release(1, tmp_path_factory.mktemp("release-1"))


@pytest.fixture(scope="session")
def release_2(tmp_path_factory):
    return unpack_release(2, tmp_path_factory.mktemp("release-2"))


@pytest.fixture(params=["release_1", "release_2"])
def earlier(request):
    """Each earlier release in turn."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    yield site
    site.close()
