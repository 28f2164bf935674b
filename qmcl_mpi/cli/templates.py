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
    configs, names = _configs(), DEFAULTS if name is None else (name.removesuffix(".toml"),)
    if names[0] not in configs:
        raise InputError(f"no shipped config is called {names[0]!r}; {suggestion(names[0], configs)}")
    contents = {out / configs[name].name: configs[name].read_bytes() for name in names}
    lines = []
    with writing(out):
        differing = [path for path, content in contents.items() if path.exists() and path.read_bytes() != content]
        if not overwrite and (asked_for := out / configs[names[-1]].name) in differing:
            raise InputError(f"{asked_for} exists and differs. Pass --overwrite to replace it, or choose another --out")
        for path, content in contents.items():
            if path in differing and not overwrite:
                lines.append(f"kept {path}")
                continue
            write_atomically(path, content)
            lines.append(f"wrote {path}")
        for script in sorted(shipped("jobs").iterdir()):
            target = out / "jobs" / script.name
            if target.exists() and not overwrite:
                lines.append(f"kept {target}")
                continue
            write_atomically(target, script.read_bytes())
            if script.read_bytes().startswith(b"#!"):
                target.chmod(target.stat().st_mode | 0o111)
            lines.append(f"wrote {target}")
    return "\n".join([*lines, f"next: mpirun -n 2 qmcl run {out / configs[names[0]].name} --out results/{names[0]}"])
