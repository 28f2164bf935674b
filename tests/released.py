"""The sources of earlier releases, from the checkout's history."""

import shutil
import tarfile

import pytest
from support import ROOT, finish, launch

RELEASES = ["1e3987d", "61ff09b"]


def sources_of(release, folder):
    """A process that starts in the returned folder finds that release's package first."""
    archive = ["git", "archive", "--output", folder / "release.tar", release, "qmcl_mpi", "configs", "examples"]
    if not shutil.which("git") or finish(launch(archive, cwd=ROOT), None).returncode:
        pytest.skip(f"needs a git checkout that has {release}")
    with tarfile.open(folder / "release.tar") as tar:
        tar.extractall(folder / "source", **({"filter": "data"} if hasattr(tarfile, "data_filter") else {}))
    return folder / "source"
