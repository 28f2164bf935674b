"""The parts of a self-contained page. Every text is escaped here, since much of it comes from users' files."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import tomlkit

from ..io.reader import Source
from ..io.side_files import write_side_file
from ..io.trajectory_file import TrajectoryFile
from .figures import Drawn

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1.4rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd }
figure { margin: 2rem 0 } img { max-width: 100% } figcaption { color: #555 }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto }
.warning, .verdict { background: #fff3cd; padding: .6rem 1rem } .verdict { background: #e3f2e6 }
"""


def paragraph(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def table(rows: Sequence[Sequence[str]]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    return "<table>" + line(rows[0], "th") + "".join(line(row, "td") for row in rows[1:]) + "</table>"


def verdict_section(summary: dict[str, Any]) -> list[str]:
    if not (verdict := summary.get("verdict")) or not verdict["text"]:
        return []
    style = "verdict" if verdict["sound"] else "warning"
    return [f'<p class="{style}"><b>Verdict.</b> {escape(verdict["text"])}</p>']


def validation_section(training: dict[str, Any]) -> list[str]:
    if not (verdict := training.get("verdict")):
        return []
    return ["<h2>What training found, before the test</h2>", paragraph(verdict["text"])]


def choice_section(training: dict[str, Any]) -> list[str]:
    """What the automatic closure chose, and among which candidates."""
    if not training.get("chosen"):
        return []
    parts = ["<h2>What training chose</h2>", table([("key", "value"), *training["chosen"].items()])]
    rows = [("candidate", "validation error")]
    for trial in training["trials"]:
        rows.append((trial["change"], trial["failure"] if trial["error"] is None else f"{trial['error']:#.3g}"))
    if len(rows) > 2:
        parts.append(table(rows))
    return parts


def save_figures(folder: Path, figures: Iterable[Drawn]) -> None:
    for stem, _, make in figures:
        image = io.BytesIO()
        make().savefig(image, format="png", dpi=100)
        write_side_file(folder / f"{stem}.png", image.getvalue())


def figure_section(folder: Path, figures: Iterable[Drawn]) -> list[str]:
    """Of figures that are saved in the folder."""
    parts = ["<h2>Figures</h2>"]
    for stem, caption, _ in figures:
        data, text = base64.b64encode((folder / f"{stem}.png").read_bytes()).decode(), escape(caption)
        parts.append(
            f'<figure><img alt="{text}" src="data:image/png;base64,{data}"><figcaption>{text}</figcaption></figure>'
        )
    return parts


def write_page(folder: Path, subject: str, parts: list[str], result: Source | TrajectoryFile) -> Path:
    """The page ends with the settings and the software that made ``result``."""
    title = escape(f"QMCl report: {subject}")
    versions = ", ".join(f"{name} {v}" for name, v in result.json("library_versions").items())
    settings = f"<pre>{escape(tomlkit.dumps(result.json('config')))}</pre>"
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    body = "\n".join([f"<h1>{title}</h1>", *parts, "<h2>Settings</h2>", settings, paragraph(versions)])
    page = f'<!doctype html>\n<html lang="en"><head>{head}<style>{STYLE}</style></head><body>\n{body}\n</body></html>\n'
    write_side_file(folder / "report.html", page)
    return folder / "report.html"
