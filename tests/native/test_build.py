"""`python -m qmcl_mpi.native.build`, on a copy with one small source."""

import ctypes
import shutil
import sys

from support import finish, launch
from toolchain import C_WARNINGS, needs

from qmcl_mpi.native import build


def test_it_builds_whenever_it_is_asked_to(tmp_path):
    needs("cc")
    script = shutil.copy(build.__file__, tmp_path)
    (tmp_path / "src").mkdir()
    (tmp_path / "src" / "threads.c").write_text("int answer(void) { return ANSWER; }\n")

    def answer(value, *arguments, status=0):
        finish(launch([sys.executable, script, *arguments], env={"CFLAGS": f"-DANSWER={value}"}), status)
        (library,) = tmp_path.glob("*.so")
        return ctypes.CDLL(shutil.copy(library, tmp_path / f"copy_{value}")).answer()

    assert answer(1, "--if-outdated") == 1
    assert answer(2, "--if-outdated") == 1
    assert answer(3) == 3
    assert answer("nonsense", status=1) == 3


def test_the_training_pass_compiles_without_a_warning(tmp_path):
    """It is not exported, so no kit's build checks it."""
    needs("cc")
    for flags in (), ("-DQMCL_PLAIN_BYTES=0",):
        for source in build.TRAINING.glob("*.c"):
            finish(launch(["cc", "-std=c11", *C_WARNINGS.split(), *flags, "-c", source, "-o", tmp_path / "pass.o"]))
