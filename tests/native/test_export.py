"""`qmcl export`, and what C and Fortran programs make of its folder."""

import os
import re
import shutil
import struct
import zlib

import numpy as np
import pytest
from support import OCEAN_FROM_DATA, ROOT, finish, launch, qmcl, read
from toolchain import FORTRAN_WARNINGS, HERE, SANITISERS, STRICT, make, needs, with_sanitisers
from zoo import EQUATIONS

import qmcl_mpi
from qmcl_mpi.native.library import INSTRUCTIONS, load

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:the state leaves")]
MODELS = [*EQUATIONS, "from data", "flux from data", "turbulence"]


def example(built, language, weights, expected, status=0):
    return finish(launch([built / "build" / f"example_{language}", weights, expected]), status)


@pytest.mark.parametrize("name", MODELS)
def test_both_examples_give_python_s_values(name, exports, built, sanitised):
    files = exports[name] / "weights.qmcl", exports[name] / "examples" / "expected.txt"
    for folder, language in ((built, "c"), (built, "fortran"), (sanitised, "fortran")):
        assert "off by" in example(folder, language, *files).stdout
    static_fields = 2 if "island" in name or name == "staggered" else 0  # which come last, and get no flux
    last_output = np.array(files[1].read_text().splitlines()[-2 - static_fields].split(), float)
    assert np.mean(last_output != 0) > 0.3, "the closure has faded, so little was compared"


@pytest.mark.parametrize("language", ["c", "fortran"])
def test_the_check_can_fail(language, exports, built, tmp_path):
    lines = (exports["gas"] / "examples" / "expected.txt").read_text().splitlines()
    lines[-2] = " ".join(str(1.01 * float(word)) for word in lines[-2].split())
    (tmp_path / "other.txt").write_text("\n".join(lines) + "\n")
    done = example(built, language, exports["gas"] / "weights.qmcl", tmp_path / "other.txt", status=1)
    assert "off by 9.9e-03" in done.stdout.lower()


def test_the_check_tries_every_path_of_this_processor(built):
    paths = {name.decode() for code in range(1, len(INSTRUCTIONS)) if (name := load().qmcl_instructions_name(code))}
    said = make(built, "check", *STRICT).stdout
    for language in ("C", "Fortran"):
        assert set(re.findall(rf"^{language}, with (\w+) instructions", said, re.MULTILINE)) == paths >= {"plain"}


def with_unsafe_math(kit, folder):
    """QMCL_TEST_CC names another compiler for this, such as icx."""
    shutil.copytree(kit, folder, ignore=shutil.ignore_patterns("build"))
    return folder, f"CC={os.environ.get('QMCL_TEST_CC', 'cc')}", "CFLAGS=-O3 -ffast-math", "QMCL_CFLAGS=-std=c11"


def test_unsafe_math_does_no_harm(exports, tmp_path):
    needs("make", "cc")
    folder, *flags = with_unsafe_math(exports["gas"], tmp_path / "kit")
    make(folder, "check-c", *flags)
    for other in exports.values():
        example(folder, "c", other / "weights.qmcl", other / "examples" / "expected.txt")
    head, _, *rest = (folder / "examples" / "expected.txt").read_text().splitlines()
    (tmp_path / "nan.txt").write_text("\n".join([head, "nan " * 10**4, *rest]))
    assert "is NaN or infinite" in example(folder, "c", folder / "weights.qmcl", tmp_path / "nan.txt", status=1).stderr


def test_a_build_with_wrong_arithmetic_loads_no_model(exports, tmp_path):
    needs("make", "cc")
    folder, *flags = with_unsafe_math(exports["gas"], tmp_path / "kit")
    functions = folder / "src" / "kernels" / "functions.h"
    as_simplified = "times(x, all((real)1.4426950408889634))"  # what a compiler makes of the rounding, if it may
    functions.write_text(functions.read_text().replace("as_rounded(minus(shifted, rounding))", as_simplified))
    said = make(folder, "check-c", *flags, "CFLAGS=-O0", status=2).stderr
    assert "gets its exponential wrong with plain instructions" in said


def test_the_interface_keeps_its_promises(exports, sanitised):
    program = with_sanitisers("interface", sanitised)
    for folder in exports.values():
        assert not finish(launch([program, folder / "weights.qmcl"])).stderr


def test_fortran_sets_a_member_with_varying_cells_as_python_does(zoo, exports, sanitised, tmp_path):
    name, program = "family, where it is rough", tmp_path / "member"
    library = "-I", sanitised / "build", sanitised / "build" / "libqmcl_fortran.a", sanitised / "build" / "libqmcl.a"
    finish(
        launch(["gfortran", *f"{SANITISERS} {FORTRAN_WARNINGS}".split(), HERE / "member.f90", *library, "-o", program])
    )
    state = read(zoo(name) / "truth.h5", "h", "qx", "qy")[:, 0, 0]
    widths = np.array([1.8, 2.4])[:, None, None] * np.exp(0.1 * np.random.default_rng(0).random((2, 10, 8)))
    member = {"spacing": widths, "time_step": 0.1, "parameters": {"gravity": 11.0}}
    with pytest.warns(UserWarning, match="outside the closure's family") as said:
        closure = qmcl_mpi.Closure(
            zoo(name) / "model.h5", cells=(6, 4), ghosts=2, overrides=EQUATIONS[name].forecast, **member
        )
    with closure:
        results = *closure.fluxes(state), closure.tendency(state)
    expected = np.concatenate([own.swapaxes(1, 2).ravel() for own in results])
    values = np.concatenate([widths, state]).swapaxes(1, 2).ravel().tolist()
    (tmp_path / "input").write_text(f"6 4 0.1 11.0\n{' '.join(map(repr, values))}\n")
    coverage, *found = map(
        float, finish(launch([program, exports[name] / "weights.qmcl", tmp_path / "input"])).stdout.split()
    )
    assert 0 < coverage < 1 and f"to {coverage:.0%}" in str(said[0].message) and expected.any()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10 * abs(expected).max())


def with_first(content, name, value):
    """The same weights with another first number in one array, and a checksum that fits."""
    at = content.index(name.encode().ljust(32, b"\0")) + 40
    changed = content[:at] + struct.pack("<d", value) + content[at + 8 : -4]
    return changed + struct.pack("<I", zlib.crc32(changed))


DAMAGE = {
    "no weights file": lambda content: (OCEAN_FROM_DATA).read_bytes(),
    "truncated within": lambda content: content[:10],
    "truncated: ": lambda content: content[:-1],
    "oversized: more follows": lambda content: content + b"\0",
    "oversized: they claim": lambda content: content[:16] + struct.pack("<Q", 2**40) + content[24:],
    "have version 4": lambda content: content[:8] + struct.pack("<Q", 4) + content[16:],
    "checksum": lambda content: content[:900] + bytes([content[900] ^ 1]) + content[901:],
    "no unit may be negative": lambda content: with_first(content, "units", -1.0),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_bad_weights_give_an_error_that_names_the_cause(cause, sanitised, tmp_path):
    (tmp_path / "bad").write_bytes(DAMAGE[cause]((sanitised / "weights.qmcl").read_bytes()))
    for language in ("c", "fortran"):
        assert cause in example(sanitised, language, tmp_path / "bad", "unused", status=1).stderr.splitlines()[0]


def test_mutated_weights_are_refused_or_run_soundly(exports, sanitised):
    """tools/fuzz-weights runs more rounds."""
    seed, rounds = os.environ.get("QMCL_FUZZ_SEED", 0), int(os.environ.get("QMCL_FUZZ_ROUNDS", 60))
    files = [folder / "weights.qmcl" for name, folder in exports.items() if name != "turbulence"]
    files += (ROOT / "tests" / "stored").glob("weights_*/*/weights.qmcl")
    done = finish(launch([with_sanitisers("fuzz_weights", sanitised), seed, rounds, *files]), timeout=120 + rounds)
    print(done.stdout)
    tried, accepted, evaluated = map(int, re.findall(r"\d+", done.stdout))
    assert 0.1 * tried < accepted < min(0.9 * tried, evaluated)


def test_stored_weights_still_open(built):
    """Never regenerate tests/stored: these files stand for the ones that users keep."""
    folders = sorted((ROOT / "tests" / "stored").glob("weights_*/*"))
    assert len(folders) == 9
    for stored in folders:
        for language in ("c", "fortran"):
            assert "off by" in example(built, language, stored / "weights.qmcl", stored / "expected.txt").stdout


def test_the_library_has_no_global_state_and_never_exits(built):
    needs("nm")
    symbols = finish(launch(["nm", built / "build" / "libqmcl.a"])).stdout
    assert not re.findall(r" [BbC] .*| U (?:_?exit|abort|MPI_.*|printf|puts)$", symbols, re.MULTILINE)
    assert {name[:5] for name in re.findall(r" [TD] (\w+)", symbols)} == {"qmcl_"}


def test_cmake_serves_a_project_of_the_user_s(exports, tmp_path):
    """Its library is built without any vector type, as a compiler that lacks them would."""
    needs("cmake", "make", "gfortran")
    kit = shutil.copytree(exports["square with draws"], tmp_path / "closure")
    shutil.copytree(kit / "examples", tmp_path, dirs_exist_ok=True)
    lines = ["cmake_minimum_required(VERSION 3.16)", "project(own C Fortran)", "add_subdirectory(closure)"]
    for language, suffix in {"c": "c", "fortran": "f90"}.items():
        lines.append(f"add_executable(example_{language} example.{suffix})")
        lines.append(f"target_link_libraries(example_{language} qmcl::{language})")
    (tmp_path / "CMakeLists.txt").write_text("\n".join(lines))
    flags = "-DQMCL_OPENMP=ON", "-DCMAKE_C_FLAGS=-DQMCL_PLAIN_BYTES=0 -Wall -Werror"
    finish(launch(["cmake", "-S", tmp_path, "-B", tmp_path / "build", *flags]))
    make(tmp_path / "build")
    for language in ("c", "fortran"):
        assert "plain" in example(tmp_path, language, kit / "weights.qmcl", tmp_path / "expected.txt").stdout


def test_an_export_replaces_nothing_unasked(zoo, tmp_path):
    qmcl_mpi.export(zoo("gas") / "model.h5", tmp_path)
    weights, header = (tmp_path / "weights.qmcl").read_bytes(), (tmp_path / "src" / "qmcl.h").stat()
    qmcl_mpi.export(zoo("gas") / "model.h5", tmp_path)
    with pytest.raises(qmcl_mpi.InputError, match="exists and differs"):
        qmcl_mpi.export(zoo("memory") / "model.h5", tmp_path)
    assert (tmp_path / "weights.qmcl").read_bytes() == weights
    qmcl_mpi.export(zoo("memory") / "model.h5", tmp_path, overwrite=True)
    assert (tmp_path / "weights.qmcl").read_bytes() != weights
    assert (tmp_path / "src" / "qmcl.h").stat().st_mtime_ns == header.st_mtime_ns
    (tmp_path / "src" / "mine.c").touch()
    with pytest.raises(qmcl_mpi.InputError, match=r"mine\.c would be compiled"):
        qmcl_mpi.export(zoo("memory") / "model.h5", tmp_path, overwrite=True)


def test_what_cannot_be_exported_is_refused(zoo, tmp_path, monkeypatch):
    assert "model" in qmcl("export", zoo("gas") / "truth.h5", "--out", tmp_path / "out", status=2).stderr
    with pytest.raises(qmcl_mpi.InputError, match="fixed by training"):
        qmcl_mpi.export(zoo("gas") / "model.h5", tmp_path / "out", overrides={"conditioning.samples": 4})
    monkeypatch.setattr("qmcl_mpi.coupling.export.portable.MOST_BYTES", 1000)
    with pytest.raises(qmcl_mpi.InputError, match="runs sharded"):
        qmcl_mpi.export(zoo("paper") / "model.h5", tmp_path / "out")
    assert not (tmp_path / "out").exists()
