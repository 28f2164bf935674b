"""report.html: one self-contained page with the metrics, the figures and the settings.

One builder serves every kind of metrics.json: the page shows whichever entries the file has. Every text is escaped,
since much of it comes from users' files.
"""

import base64
import io
import json
from collections.abc import Iterator
from contextlib import ExitStack
from html import escape
from pathlib import Path
from typing import Any

import tomlkit

from ..base import percent
from ..errors import InputError
from ..io.checksum import fingerprint
from ..io.quantity import from_summary
from ..io.reader import Source, require_file
from ..io.side_files import write_side_file
from ..io.trajectories import Trajectories
from ..io.trajectory_file import TrajectoryFile, stored_domain
from ..parallel.communicator import Communicator
from .figures import Run, draw
from .long_run import draw_long_run
from .metrics import IN_SAMPLE, METRICS_VERSION, TITLES, Table, measured_tables, shown
from .panels import Drawn
from .skill_figures import draw_skill

PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }}
table {{ border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }}
td {{ padding: .2rem 1.4rem .2rem 0; border-bottom: 1px solid #ddd }} tr:first-child {{ font-weight: bold }}
figure {{ margin: 2rem 0 }} img {{ max-width: 100% }} figcaption {{ color: #555 }}
pre {{ background: #f5f5f5; padding: 1rem; overflow-x: auto }}
.warning, .verdict {{ background: #fff3cd; padding: .6rem 1rem }} .verdict {{ background: #e3f2e6 }}
</style></head><body>
<h1>{title}</h1>
{body}
<h2>Settings</h2>
<pre>{settings}</pre>
<p>{versions}</p>
</body></html>
"""
# By its key in the metrics, in the summary of training or in that of the forecast: a fact's words and format.
FACTS = {
    "truth_error": ("the truth's own error, estimated", ".2g"),
    "limited_fraction": ("cells and steps where the limiter acted", ".3%"),
    "max_novelty": ("largest novelty", ".2f"),
    "restarts": ("restarted density operators", ","),
    "samples": ("training samples", ","),
    "solver": ("eigensolver", ""),
    "split": ("split", ""),
}


def _paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>'


def _tables_of_training(metrics: dict[str, Any], facts: dict[str, Any], verdict: dict[str, Any]) -> Iterator[Table]:
    """The ``verdict`` is that of training."""
    rows = [(f"drift of total {name}", shown(value, ".1e")) for name, value in metrics.get("drift", {}).items()]
    rows += [(words, format(facts[key], style)) for key, (words, style) in FACTS.items() if facts.get(key) is not None]
    rows += [(f"{name.replace('_', ' ')} time", f"{own:.1f} s") for name, own in metrics["seconds"].items() if own]
    yield Table("The run", [("quantity", "value"), *rows])
    if verdict:
        rows = [(TITLES[name], shown(error)) for name, error in verdict.get("errors", {}).items() if name in TITLES]
        text = verdict["text"] if "lead" in metrics else ""  # without a test of forecasts, it leads the page
        yield Table("What training found", [("closure", "validation error"), *rows], text)
    if chosen := facts.get("chosen"):
        yield Table("What training chose", [("key", "value"), *chosen.items()])
    if len(trials := facts.get("trials", ())) > 1:
        rows = [(trial["change"], shown(trial["error"], missing=trial.get("failure"))) for trial in trials]
        yield Table("The candidates", [("candidate", "validation error"), *rows])


def _text_parts(metrics: dict[str, Any], of_training: dict[str, Any]) -> Iterator[str]:
    """The page above its figures. ``of_training`` is the verdict of training, which a test's own verdict replaces."""
    facts = metrics | metrics["training"] | metrics.get("forecasts", {}).get("qmcl", {})
    if verdict := metrics.get("verdict") or of_training:
        style = "verdict" if verdict["sound"] else "warning"
        yield f'<p class="{style}"><b>Verdict.</b> {escape(verdict["text"])}</p>'
    if metrics.get("held_out") is False:
        yield _paragraph(IN_SAMPLE, "warning")
    if share := facts.get("novel_fraction"):
        yield _paragraph(f"The states leave the training data in {percent(share)} of cells and times.", "warning")
    for heading, rows, explanation, remarks in (
        *measured_tables(metrics),
        *_tables_of_training(metrics, facts, of_training),
    ):
        yield f"<h2>{escape(heading)}</h2>{_paragraph(explanation)}<table>"
        for row in rows:
            yield f"<tr><td>{'</td><td>'.join(map(escape, row))}</td></tr>"
        yield "</table>"
        yield from map(_paragraph, remarks)


def figures_of(metrics: dict[str, Any], result: Any, paths: dict[str, Path], files: ExitStack) -> list[Drawn]:
    """Every figure of a report. ``result`` is the file that was measured, and ``files`` will close the others."""
    if "outputs" in metrics:
        return list(draw_skill(metrics, result))
    if (domain := stored_domain(result)) is None:
        raise InputError(f"{result.path} is not a prediction file")
    figures: list[Drawn] = []
    if "lead" in metrics:
        model = files.enter_context(Source(paths["model"], "model")) if "model" in paths else None
        if model is not None and fingerprint(model.json("checksums")) != result.json("identity")["model"]:
            raise InputError(f"{model.path} did not make {result.path}; name the model with --model")
        runs = {
            name: Trajectories(files.enter_context(TrajectoryFile(paths[name])), domain, domain.fields)
            for name in ("truth", "qmcl", "none")
        }
        runs["truth"] = runs["truth"].after(metrics.get("warm_up", 0))
        figures += draw(Run(runs, metrics), model)
    if (long_run := _verdict_of_training(metrics).get("long_run")) and domain.grid.size > 1:
        figures += draw_long_run(long_run, domain, from_summary(metrics["training"]))
    return figures


def _verdict_of_training(metrics: dict[str, Any]) -> dict[str, Any]:
    """The paper's construction has none. Training inside a user's loop has no other."""
    return dict((metrics if metrics.get("kind") == "in_place" else metrics["training"]).get("verdict") or {})


def write_report(folder: Path, model: Path | None = None, comm: Communicator | None = None) -> Path:
    """Write the figures and the page beside the metrics.json in ``folder``.

    It needs no MPI. With a ``comm`` it is collective, and the ranks share out the figures.
    """
    comm = comm or Communicator()
    with ExitStack() as files:
        with comm.agreement():
            require_file(path := folder / "metrics.json")
            try:
                metrics = json.loads(path.read_text())
                if (version := metrics.get("format_version", 0)) > METRICS_VERSION:
                    raise InputError(f"{path} has format version {version}; upgrade qmcl_mpi to read it")
                parts = list(_text_parts(metrics, _verdict_of_training(metrics)))
                paths = {name: folder / file for name, file in metrics["files"].items()}
                if "lead" in metrics:
                    result: Any = files.enter_context(TrajectoryFile(paths["qmcl"]))
                else:
                    result = files.enter_context(Source(paths["maps" if "outputs" in metrics else "model"]))
                if model or (folder / "model.h5").exists():
                    paths["model"] = model or folder / "model.h5"
                figures = figures_of(metrics, result, paths, files)
            except (ValueError, KeyError, TypeError, AttributeError) as error:
                raise InputError(f"{path} is not a metrics file from `qmcl evaluate`: {error!r}") from None
            for stem, _, make in figures[comm.rank :: comm.size]:
                image = io.BytesIO()
                make().savefig(image, format="png", dpi=100)
                write_side_file(folder / f"{stem}.png", image.getvalue())
        config = result.json("config")
        versions = ", ".join(f"{name} {version}" for name, version in result.json("library_versions").items())
    if comm.is_root:
        parts.append("<h2>Figures</h2>")
        for stem, caption, _ in figures:
            data = base64.b64encode((folder / f"{stem}.png").read_bytes()).decode()
            text = escape(caption)
            parts.append(
                f'<figure><img alt="{text}" src="data:image/png;base64,{data}"><figcaption>{text}</figcaption></figure>'
            )
        subject = config.get("system", {}).get("name") or "your solver"
        subject = ", ".join(metrics.get("outputs", [Path(subject).name]))
        page = PAGE.format(
            title=escape(f"QMCl report: {subject}"),
            body="\n".join(parts),
            settings=escape(tomlkit.dumps(config)),
            versions=escape(versions),
        )
        write_side_file(folder / "report.html", page)
    return folder / "report.html"
