import shutil
import sys

import offline
import pytest
from support import OCEAN_FROM_DATA, ROOT, qmcl
from toolchain import SANITISED, STRICT, make, needs
from zoo import EQUATIONS

import qmcl_mpi


@pytest.fixture(scope="session")
def zoo(tmp_path_factory):
    """From a case's name to a folder with its model.h5 and truth.h5."""
    folders = {}

    def folder_of(name):
        trained = EQUATIONS[name].trained
        if trained not in folders:
            folder = tmp_path_factory.mktemp("zoo")
            settings = trained(folder)
            qmcl_mpi.generate(settings, folder / "truth.h5", split="test", quiet=True)
            data = qmcl_mpi.generate(settings, folder / "training.h5", quiet=True)
            qmcl_mpi.train(settings, data, folder / "model.h5", quiet=True)
            folders[trained] = folder
        return folders[trained]

    return folder_of


@pytest.fixture(scope="session")
def exports(zoo, tmp_path_factory):
    """Every case's exported folder, and those of three models from data."""
    root = tmp_path_factory.mktemp("exports")
    models = {name: (zoo(name) / "model.h5", case.forecast) for name, case in EQUATIONS.items()}
    models["from data"] = ROOT / "tests" / "stored" / "format_2" / "from_data" / "model.h5", {}
    models["turbulence"] = OCEAN_FROM_DATA, {}
    data = offline.save(root / "data.nc", offline.flow(times=40))
    settings = offline.settings(data, offline.FIXED, offline.REMEMBERED_FLUX)
    models["flux from data"] = qmcl_mpi.train(settings, None, root / "flux.h5", quiet=True), {"forecast.ensemble": 1}
    return {name: qmcl_mpi.export(path, root / name, overrides=changes) for name, (path, changes) in models.items()}


@pytest.fixture(scope="session")
def built(made_once):
    """The turbulence model's folder, exported and checked as a user would, with warnings as errors."""
    needs("make", "cc", "gfortran")

    def build(folder):
        qmcl("export", OCEAN_FROM_DATA, "--out", folder)
        make(folder, "check", *STRICT)

    return made_once("with space", build)


@pytest.fixture(scope="session")
def training_kit(built, made_once):
    """A copy of that folder, with the training library too."""

    def build(folder):
        shutil.copytree(built, folder, dirs_exist_ok=True)
        make(folder, "fortran-training", f"PYTHON={sys.executable}", *STRICT[:2])

    return made_once("training kit", build)


@pytest.fixture(scope="session")
def sanitised(exports):
    """A folder whose library and examples stop at any fault of memory, and at any undefined behaviour."""
    needs("make", "cc", "gfortran")
    make(exports["gas"], "check", *SANITISED)
    return exports["gas"]
