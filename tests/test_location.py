import pytest

import qmdask as qm
from qmdask.location import Location


@pytest.fixture(params=["disk", "url"])
def place(request, tmp_path):
    return Location.of(tmp_path if request.param == "disk" else f"memory://{tmp_path.name}")


def test_disks_and_urls_behave_alike(place):
    file = place / "a b" / "é"
    assert not file.exists()
    file.write(b"1", exclusive=True)
    with pytest.raises(FileExistsError):
        file.write(b"2", exclusive=True)
    assert (file.read(), place.names(), file.parent.names()) == (b"1", ["a b"], ["é"])
    file.parent.remove()
    assert place.names() == []


def test_credentials_are_never_printed():
    location = Location("https://user:secret@host/data?token=secret", {"key": "secret"})
    assert str(location) == "https://host/data"
    assert "secret" not in repr(location)


def test_too_little_disk_is_refused(tmp_path):
    with pytest.raises(qm.ResourceError, match="needs 1e\\+03 PB"):
        Location.of(tmp_path / "not" / "yet").require_space(1e18, "a model")
