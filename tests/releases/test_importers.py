"""Whatever a release imported rightly, this one imports rightly too."""

import json
import os
import sys

import h5py
import numpy as np
import pytest
from generated import generate
from released import RELEASES, sources_of
from support import ROOT, finish, launch

pytestmark = pytest.mark.slow
FILES = int(os.environ.get("QMCL_RELEASE_FILES", 200))
IMPORT_ALL = """
import json, sys, qmcl_mpi.cli
assert qmcl_mpi.__file__.startswith(sys.argv[1])
for arguments in json.load(open(sys.argv[2])):
    qmcl_mpi.cli.main(arguments)
"""


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generated")
    return {folder / str(seed): generate(folder / str(seed), seed) for seed in range(FILES)}


def is_right(path, case):
    if not path.exists():
        return False
    with h5py.File(path) as file:
        domain = json.loads(file.attrs["geometry"])
        lengths = np.subtract(domain["grid"]["upper"], domain["grid"]["lower"])
        found = {name: file[name][:] for name in domain["fields"]}
    return (
        {name: values.shape for name, values in found.items()} == {name: own.shape for name, own in case.fields.items()}
        and all(np.allclose(found[name], own, atol=1e-6) for name, own in case.fields.items())
        and np.allclose([domain["time_step"], *lengths], [case.step, *case.lengths])
        and domain["grid"]["periodic"] == ["walls" not in case.traits] * len(lengths)
    )


def rightly_imported(source, cases, folder):
    """In one process, which starts in ``source`` and so finds that package first."""
    calls = [["import", path, "--out", folder / path.name, *case.options] for path, case in cases.items()]
    (folder / "calls.json").write_text(json.dumps([list(map(str, call)) for call in calls]))
    finish(launch([sys.executable, "-c", IMPORT_ALL, source, folder / "calls.json"], cwd=source), timeout=60 + FILES)
    return {path for path, case in cases.items() if is_right(folder / path.name, case)}


@pytest.fixture(scope="module")
def right_today(cases, tmp_path_factory):
    return rightly_imported(ROOT, cases, tmp_path_factory.mktemp("today"))


@pytest.mark.parametrize("release", RELEASES)
def test_imports_keep_working(release, cases, right_today, tmp_path):
    right_then = rightly_imported(sources_of(release, tmp_path), cases, tmp_path)
    print(f"of {FILES} files, {release} imports {len(right_then)} rightly, and this one {len(right_today)}")
    assert len(right_then) > FILES / 5
    broken = [f"{path.name}: {cases[path].traits} {list(cases[path].fields)}" for path in right_then - right_today]
    assert not broken, "\n".join(broken)
