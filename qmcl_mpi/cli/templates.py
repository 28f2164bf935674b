"""The configs and job scripts that `qmcl init` hands out."""

from pathlib import Path

from ..base import suggestion
from ..errors import InputError
from ..io.writer import write_atomically, writing

# A bare `qmcl init` leads with the automatic closure. Users' scripts count on its writing the others.
DEFAULTS = ("gas", "euler", "swe_accurate")
LEADING = ("gas", "swe_auto")


def shipped(folder: str) -> Path:
    """A wheel carries these folders inside the package; a checkout has them beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / "shipped" / folder if (package / "shipped").is_dir() else package.parent / folder


def _configs() -> dict[str, Path]:
    paths = sorted(shipped("configs").glob("*.toml"), key=lambda path: (path.stem not in LEADING, path.stem))
    return {path.stem: path for path in paths}


def list_configs() -> str:
    firsts = {name: path.read_text("utf-8").splitlines()[0].lstrip("# ") for name, path in _configs().items()}
    width = 2 + max(map(len, firsts))
    return "\n".join(f"{name:{width}}{text}" for name, text in firsts.items())


def copy_templates(name: str | None, out: Path, overwrite: bool) -> str:
    """Without ``overwrite``, the user's own files are kept; but the last config, if it differs, is refused."""
    configs = _configs()
    names = DEFAULTS if name is None else (name.removesuffix(".toml"),)
    if names[0] not in configs:
        raise InputError(f"no shipped config is called {names[0]!r}; {suggestion(names[0], configs)}")
    sources = {out / f"{name}.toml": configs[name] for name in names}
    first = next(iter(sources))
    last = out / f"{names[-1]}.toml"
    sources |= {out / "jobs" / script.name: script for script in sorted(shipped("jobs").iterdir())}
    lines = []
    with writing(out):
        if not overwrite and last.exists() and last.read_bytes() != sources[last].read_bytes():
            raise InputError(f"{last} exists and differs. Pass --overwrite to replace it, or choose another --out")
        for target, source in sources.items():
            if target.exists() and not overwrite:
                lines.append(f"kept {target}")
                continue
            write_atomically(target, content := source.read_bytes())
            if content.startswith(b"#!"):
                target.chmod(target.stat().st_mode | 0o111)
            lines.append(f"wrote {target}")
    return "\n".join([*lines, f"next: mpirun -n 2 qmcl run {first} --out results/{first.stem}"])
