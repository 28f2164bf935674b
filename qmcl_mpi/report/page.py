"""report.html: one self-contained page with the metrics, the figures and the settings."""

import base64
import io
import json
from collections.abc import Sequence
from contextlib import ExitStack
from html import escape
from pathlib import Path
from typing import Any

import tomlkit

from ..errors import InputError
from ..storage.checksum import fingerprint
from ..storage.reader import Source, require_file
from ..storage.trajectories import Trajectories, stored_geometry
from ..storage.writer import write_atomically
from .figures import Run, draw
from .metrics import METRICS_VERSION, error_table, shortfall

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1.4rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd }
figure { margin: 2rem 0 } img { max-width: 100% } figcaption { color: #555 }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto }
.warning, .verdict { background: #fff3cd; padding: .6rem 1rem } .verdict { background: #e3f2e6 }
"""


def _read_metrics(path: Path) -> dict[str, Any]:
    require_file(path)
    try:
        metrics = json.loads(path.read_text())
        if metrics["format_version"] > METRICS_VERSION:
            raise InputError(f"{path} has format version {metrics['format_version']}; upgrade qmcl_mpi to read it")
        error_table(metrics)
        if missing := {"files", "lead", "drift", "seconds", "training"} - set(metrics):
            raise KeyError(", ".join(sorted(missing)))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a metrics file from `qmcl evaluate`: {error!r}") from None
    return dict(metrics)


def _table(rows: Sequence[Sequence[str]]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    return "<table>" + line(rows[0], "th") + "".join(line(row, "td") for row in rows[1:]) + "</table>"


def _summary(metrics: dict[str, Any]) -> list[str]:
    forecast, training, parts = metrics["forecasts"]["qmcl"], metrics["training"], []
    if verdict := training.get("verdict"):
        style = "verdict" if verdict["sound"] else "warning"
        parts.append(f'<p class="{style}"><b>Verdict.</b> {escape(verdict["text"])}</p>')
    if finding := shortfall(metrics):
        parts.append(f'<p class="warning">{escape(finding)}</p>')
    if forecast["blow_up"]:
        parts.append(f'<p class="warning">The forecast blew up {escape(forecast["blow_up"])}.</p>')
    if forecast["novel_fraction"]:
        share = f"{100 * forecast['novel_fraction']:.2g}%"
        parts.append(f'<p class="warning">The forecast leaves the training data in {share} of cells and steps.</p>')
    drifts = {name: value for name, value in metrics["drift"].items() if value is not None}
    facts = [(f"drift of total {name}", f"{value:.1e}") for name, value in drifts.items()]
    facts += [
        ("cells and steps where the limiter acted", f"{100 * forecast['limited_fraction']:.2g}%"),
        ("largest novelty", f"{forecast['max_novelty']:.2f}"),
        ("restarted density operators", str(forecast["restarts"])),
        ("training samples", f"{training['samples']:,}"),
        ("eigensolver", str(training["solver"])),
    ]
    facts += [(f"{n.replace('_', ' ')} time", f"{s:.1f} s") for n, s in metrics["seconds"].items() if s is not None]
    return [
        *parts,
        f"<h2>Error over {int(metrics['steps'])} steps</h2>",
        "<p>RMS error over the RMS of the truth about its spatial mean, averaged over the fields.</p>",
        _table(error_table(metrics)),
        "<h2>The run</h2>",
        _table([("quantity", "value"), *facts]),
        *_choice(training),
    ]


def _choice(training: dict[str, Any]) -> list[str]:
    """What the automatic closure chose, and what it tried on the way."""
    if not training.get("chosen"):
        return []
    tried = [
        (trial["change"], trial["failure"] if trial["error"] is None else f"{trial['error']:#.3g}")
        for trial in training["trials"]
    ]
    return [
        "<h2>What training chose</h2>",
        _table([("key", "value"), *training["chosen"].items()]),
        f"<details><summary>The {len(tried)} trials</summary>",
        _table([("change from the start", "validation error"), *tried]),
        "</details>",
    ]


def write_report(folder: Path, model: Path | None = None) -> Path:
    """Draw the figures and the page in ``folder``. Needs no MPI."""
    metrics = _read_metrics(folder / "metrics.json")
    with ExitStack() as stack:
        sources = {name: stack.enter_context(Source(folder / path)) for name, path in metrics["files"].items()}
        prediction, trained = sources["qmcl"], None
        if (geometry := stored_geometry(prediction)) is None:
            raise InputError(f"{prediction.path} is not a prediction file")
        if model is not None or (folder / "model.h5").exists():
            trained = stack.enter_context(Source(model or folder / "model.h5", "model"))
            if fingerprint(trained.json("checksums")) != prediction.json("identity")["model"]:
                raise InputError(f"{trained.path} did not make {prediction.path}; name the model with --model")
        run = Run(
            {name: Trajectories(source, geometry, geometry.fields) for name, source in sources.items()},
            metrics,
        )
        config = prediction.json("config")
        title = escape(f"QMCl report: {Path(config['system']['name']).name}")
        parts = [f"<h1>{title}</h1>", *_summary(metrics), "<h2>Figures</h2>"]
        for stem, caption, figure in draw(run, trained):
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=100)
            write_atomically(folder / f"{stem}.png", image.getvalue())
            data, text = base64.b64encode(image.getvalue()).decode(), escape(caption)
            parts.append(
                f'<figure><img alt="{text}" src="data:image/png;base64,{data}"><figcaption>{text}</figcaption></figure>'
            )
        versions = ", ".join(f"{name} {v}" for name, v in prediction.json("library_versions").items())
    parts += [
        "<h2>Settings</h2>",
        f"<pre>{escape(tomlkit.dumps(config))}</pre>",
        f"<p>{escape(versions)}</p>",
    ]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    body = "\n".join(parts)
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{STYLE}</style></head><body>\n{body}\n</body></html>\n'
    write_atomically(folder / "report.html", page)
    return folder / "report.html"
