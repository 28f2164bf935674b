"""Imports point down the layers, and the docs know every setting."""

import ast

from support import ROOT

import qmcl_mpi
from qmcl_mpi.config.system import GridSettings, SystemConfig

LAYERS = [
    {"__init__", "__main__", "cli", "api", "coupling"},
    {"stages"},
    {"planning", "report"},
    {"runtime"},
    {"fit"},
    {"data"},
    {"io"},
    {"evaluators"},
    {"model"},
    {"config"},
    {"basis", "native"},
    {"kernels"},
    {"solvers"},
    {"equations"},
    {"domain"},
    {"parallel"},
    {"base", "errors", "paths", "version"},
]
ONLY_IN = {"mpi4py": "parallel", "petsc4py": "basis", "slepc4py": "basis", "h5py": "io"}


def test_imports_point_down():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "qmcl_mpi").rglob("*.py"):
        parts = path.relative_to(ROOT / "qmcl_mpi").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert depth[node.module.split(".")[0]] >= depth[parts[0]], f"{path} imports {node.module}"
            elif isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
                for name in [getattr(node, "module", "")] + [alias.name for alias in node.names]:
                    assert ONLY_IN.get(name.split(".")[0], parts[0]) == parts[0], f"{path} imports {name}"


def test_the_manual_lists_every_setting_and_public_name():
    manual = (ROOT / "docs" / "configuration.md").read_text()
    for name, section in SystemConfig.model_fields.items():
        for key in (GridSettings if name == "grid" else section.annotation).model_fields:
            assert f"`{key}`" in manual, f"{name}.{key}"
    for name in qmcl_mpi.__all__:
        assert getattr(qmcl_mpi, name) is not None
        assert f"`{name}" in (ROOT / "docs" / "python.md").read_text(), name
