"""Imports point down the layers, and the docs know every setting."""

import ast
import re
from collections import defaultdict

from support import ROOT

import qmcl_mpi
from qmcl_mpi.config.problem import GridSettings
from qmcl_mpi.config.schema import Config

LAYERS = [
    {"embedded"},
    {"__init__", "__main__", "cli", "api", "coupling", "in_place"},
    {"stages"},
    {"planning", "report"},
    {"runtime"},
    {"fit"},
    {"verdict"},
    {"data"},
    {"io"},
    {"evaluators"},
    {"paper"},
    {"model"},
    {"config"},
    {"native"},
    {"kernels"},
    {"solvers"},
    {"equations"},
    {"domain"},
    {"parallel"},
    {"base", "errors", "paths", "toml_files", "version"},
]
ONLY_IN = {"mpi4py": "parallel", "petsc4py": "paper", "slepc4py": "paper", "h5py": "io"}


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


def keys_by_section(page):
    """The names in backquotes under each heading. A heading such as "basis, conditioning" serves several sections."""
    found = defaultdict(set)
    for heading, text in re.findall(r"^##+ (.*)\n((?:(?!##).*\n)*)", page, re.MULTILINE):
        for section in heading.split(", "):
            found[section] |= set(re.findall(r"`(\w+)`", text))
    return found


def test_the_manual_lists_every_key_in_its_own_section():
    listed = keys_by_section((ROOT / "docs" / "reference" / "configuration.md").read_text())
    for name, section in Config.model_fields.items():
        keys = (GridSettings if name == "grid" else section.annotation).model_fields
        assert set(keys) <= listed[name], name


def test_the_api_reference_has_every_public_name():
    page = (ROOT / "docs" / "reference" / "api.md").read_text()
    listed = re.findall(r"^::: qmcl_mpi\.(\w+)", page, re.MULTILINE)
    listed += re.search(r"members: \[(.*)\]", page)[1].split(", ")
    assert set(listed) - {"api"} == set(qmcl_mpi.__all__) - {"__version__"}
    assert all(getattr(qmcl_mpi, name).__doc__ for name in set(listed) - {"api"})
