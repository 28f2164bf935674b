import pytest
from importing import Importer


@pytest.fixture
def imported(tmp_path, capfd):
    return Importer(tmp_path, capfd)
