"""report.html for a closure from data."""

from pathlib import Path
from typing import Any

from ...base import percent
from ...io.reader import Source
from ..html import choice_section, figure_section, paragraph, save_figures, table, verdict_section, write_page
from ..metrics import IN_SAMPLE
from .figures import draw
from .metrics import skill_table


def write_offline_report(folder: Path, metrics: dict[str, Any]) -> Path:
    training, parts = metrics["training"], verdict_section(metrics["training"])
    if not metrics["held_out"]:
        parts.append(paragraph(IN_SAMPLE, "warning"))
    if metrics["novel_fraction"]:
        share = percent(metrics["novel_fraction"])
        parts.append(paragraph(f"The inputs leave the training data in {share} of cells.", "warning"))
    facts = [("training samples", f"{training['samples']:,}"), ("split", training["split"])]
    facts += [(f"{name} time", f"{seconds:.1f} s") for name, seconds in metrics["seconds"].items()]
    kind = "held-out " if metrics["held_out"] else ""
    parts += [
        f"<h2>Skill on {int(metrics['snapshots']):,} {kind}snapshots</h2>",
        paragraph("R² is the share of an output's variance that the closure explains."),
        table(skill_table(metrics)),
        "<h2>The run</h2>",
        table([("quantity", "value"), *facts]),
        *choice_section(training),
    ]
    with Source(folder / metrics["files"]["maps"], "maps") as maps:
        save_figures(folder, figures := list(draw(metrics, maps)))
        parts += figure_section(folder, figures)
        return write_page(folder, ", ".join(metrics["outputs"]), parts, maps)
