"""Adds the compiled evaluator to a wheel. Without a C compiler the wheel is pure Python."""

import re
import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileEvaluator(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        native = Path(self.root) / "qmcl_mpi" / "native"
        builder = runpy.run_path(str(native / "build.py"))
        self._scratch = tempfile.TemporaryDirectory()
        in_place = version == "editable"
        try:
            library = builder["build"](native if in_place else Path(self._scratch.name))
        except builder["BuildError"] as failure:
            self.app.display_warning(f"the evaluator was not compiled, so closures run in NumPy: {failure}")
            return
        if not in_place:
            build_data["force_include"][str(library)] = f"qmcl_mpi/native/{library.name}"
            # ctypes loads it, so it suits every version of Python.
            build_data["tag"] = "py3-none-" + re.sub(r"[-.]", "_", sysconfig.get_platform())
            build_data["pure_python"] = False

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
