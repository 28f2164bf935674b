"""The configs and job scripts that `qmcl init` hands out."""

from pathlib import Path

from ..base import suggestion
from ..errors import InputError
from ..storage.writer import write_atomically, writing


def shipped(folder: str) -> Path:
    """A wheel carries these folders inside the package; a checkout has them beside it."""
    package = Path(__file__).resolve().parents[1]
    return package / "shipped" / folder if (package / "shipped").is_dir() else package.parent / folder


def _configs() -> dict[str, Path]:
    return {path.stem: path for path in sorted(shipped("configs").glob("*.toml"))}


def list_configs() -> str:
    firsts = {name: path.read_text("utf-8").splitlines()[0].lstrip("# ") for name, path in _configs().items()}
    return "\n".join(f"{name:14}{text}" for name, text in firsts.items())


def copy_templates(name: str, out: Path, overwrite: bool) -> str:
    configs, name = _configs(), name.removesuffix(".toml")
    if name not in configs:
        raise InputError(f"no shipped config is called {name!r}; {suggestion(name, configs)}")
    config = out / configs[name].name
    with writing(out):
        if config.exists() and not overwrite and config.read_bytes() != configs[name].read_bytes():
            raise InputError(f"{config} exists and differs. Pass --overwrite to replace it, or choose another --out")
        write_atomically(config, configs[name].read_bytes())
        lines = [f"wrote {config}"]
        for script in sorted(shipped("jobs").iterdir()):
            target = out / "jobs" / script.name
            if target.exists() and not overwrite:
                lines.append(f"kept {target}")
                continue
            write_atomically(target, script.read_bytes())
            if script.read_bytes().startswith(b"#!"):
                target.chmod(target.stat().st_mode | 0o111)
            lines.append(f"wrote {target}")
    return "\n".join([*lines, f"next: mpirun -n 2 qmcl run {config} --out results/{name}"])
