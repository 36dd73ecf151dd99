import pytest

from qmdask.snapshots import open_snapshots
from tests.snapshots.forms import FORMS


@pytest.fixture(params=FORMS)
def saved(request, tmp_path):
    """The synthetic data set, opened from each form in turn."""
    folder = tmp_path / "données d'essai"
    folder.mkdir()
    source, options = FORMS[request.param](folder)
    return open_snapshots(source, **options)
