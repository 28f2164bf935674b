"""What training tells its user at the end: the choice, and the verdict."""

from pathlib import Path
from typing import Any

import tomlkit

from ..io.reader import Source
from ..io.side_files import write_side_file
from ..io.writer import write_atomically
from ..paths import with_folders
from ..runtime.job import Job
from .predict import read_summary

HEADER = '# Chosen by closure.method = "auto". This config spells every setting out, and trains the same model.\n\n'


def keep_choice(job: Job, settings: dict[str, Any], model: Path, path: Path | None, is_new: bool) -> None:
    """Write a model's config, with the paths of ``settings``; by default beside the model. Collective.

    Unless the model ``is_new``, a file that is there stays as it is, with any edits.
    """
    target = path or model.with_name(f"{model.stem}.chosen.toml")

    def write() -> dict[str, str]:
        with Source(model) as source:
            text = HEADER + tomlkit.dumps(with_folders(source.json("config"), settings))
            if path:  # the command's own output, which has been claimed
                write_atomically(path, text)
            elif is_new or not target.exists():
                write_side_file(target, text)
            return dict(source.json("summary")["chosen"])

    if chosen := job.comm.on_root(write):
        job.say("\n  ".join(["train: chose", *(f"{key} = {value}" for key, value in chosen.items())]))
    job.say(f"train: {target} holds all its settings")


def announce_verdict(job: Job, model: Path) -> None:
    """A bad verdict is a warning, which `--quiet` does not hide. Collective."""
    if verdict := job.comm.on_root(lambda: read_summary(model)).get("verdict"):
        (job.say if verdict["sound"] else job.warn)(f"verdict: {verdict['text']}")
