"""report.html: one self-contained page with the metrics, the figures and the settings."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from html import escape
from pathlib import Path
from typing import Any

from ..base import percent
from ..errors import InputError
from ..io.checksum import fingerprint
from ..io.reader import Source, require_file
from ..io.trajectories import Trajectories
from ..io.trajectory_file import TrajectoryFile, stored_domain
from .ensembles import ensemble_table
from .figures import Drawn, Run, draw
from .html import choice_section, figure_section, save_figures, table, validation_section, verdict_section, write_page
from .long_run import draw_long_run
from .metrics import METRICS_VERSION, error_table, remarks, shortfall
from .offline.metrics import skill_table
from .offline.page import write_offline_report


def _read_metrics(path: Path) -> dict[str, Any]:
    require_file(path)
    try:
        metrics = json.loads(path.read_text())
        if metrics["format_version"] > METRICS_VERSION:
            raise InputError(f"{path} has format version {metrics['format_version']}; upgrade qmcl_mpi to read it")
        is_offline = metrics.get("kind") == "offline"
        (skill_table if is_offline else error_table)(metrics)
        own = {"held_out", "novel_fraction", "snapshots", "wavenumbers"} if is_offline else {"lead", "drift"}
        if missing := {"files", "seconds", "training", *own} - set(metrics):
            raise KeyError(", ".join(sorted(missing)))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not a metrics file from `qmcl evaluate`: {error!r}") from None
    return dict(metrics)


def _ensemble_section(metrics: dict[str, Any]) -> list[str]:
    if "ensemble" not in metrics:
        return []
    return [
        f"<h2>Ensemble of {int(metrics['ensemble']['members'])}</h2>",
        "<p>An honest ensemble spreads as far as its mean errs. The continuous ranked probability score (CRPS) "
        "rewards both honesty and sharpness; less is better.</p>",
        table(ensemble_table(metrics)),
    ]


def _summary(metrics: dict[str, Any]) -> list[str]:
    forecast, training = metrics["forecasts"]["qmcl"], metrics["training"]
    parts = verdict_section(metrics) or verdict_section(training)
    if finding := shortfall(metrics):
        parts.append(f'<p class="warning">{escape(finding)}</p>')
    if forecast["novel_fraction"]:
        share = percent(forecast["novel_fraction"])
        parts.append(f'<p class="warning">The forecast leaves the training data in {share} of cells and steps.</p>')
    drifts = {name: value for name, value in metrics["drift"].items() if value is not None}
    facts = [(f"drift of total {name}", f"{value:.1e}") for name, value in drifts.items()]
    if metrics.get("truth_error") is not None:
        facts.append(("the truth's own error, estimated", f"{metrics['truth_error']:.2g}"))
    facts += [
        ("cells and steps where the limiter acted", percent(forecast["limited_fraction"])),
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
        table(error_table(metrics)),
        *(f"<p>{escape(remark)}</p>" for remark in remarks(metrics)),
        *_ensemble_section(metrics),
        "<h2>The run</h2>",
        table([("quantity", "value"), *facts]),
        *validation_section(training),
        *choice_section(training),
    ]


@contextmanager
def _figures(folder: Path, metrics: dict[str, Any], model: Path | None) -> Iterator[tuple[list[Drawn], TrajectoryFile]]:
    """With the prediction."""
    with ExitStack() as stack:
        sources = {name: stack.enter_context(TrajectoryFile(folder / path)) for name, path in metrics["files"].items()}
        prediction, trained = sources["qmcl"], None
        if (domain := stored_domain(prediction)) is None:
            raise InputError(f"{prediction.path} is not a prediction file")
        if model is not None or (folder / "model.h5").exists():
            trained = stack.enter_context(Source(model or folder / "model.h5", "model"))
            if fingerprint(trained.json("checksums")) != prediction.json("identity")["model"]:
                raise InputError(f"{trained.path} did not make {prediction.path}; name the model with --model")
        files = {name: Trajectories(source, domain, domain.fields) for name, source in sources.items()}
        run = Run(files | {"truth": files["truth"].after(metrics.get("warm_up", 0))}, metrics)
        yield [*draw(run, trained), *draw_long_run(run)], prediction


def draw_share(folder: Path, share: slice) -> None:
    """Some of the figures of a forecast's report."""
    with _figures(folder, _read_metrics(folder / "metrics.json"), None) as (figures, _):
        save_figures(folder, figures[share])


def write_report(folder: Path, model: Path | None = None, is_drawn: bool = False) -> Path:
    """Write the page in ``folder``, and its figures unless each `draw_share` ``is_drawn``. Needs no MPI."""
    metrics = _read_metrics(folder / "metrics.json")
    if metrics.get("kind") == "offline":
        return write_offline_report(folder, metrics)
    with _figures(folder, metrics, model) as (figures, prediction):
        if not is_drawn:
            save_figures(folder, figures)
        parts = [*_summary(metrics), *figure_section(folder, figures)]
        return write_page(folder, Path(prediction.json("config")["system"]["name"]).name, parts, prediction)
