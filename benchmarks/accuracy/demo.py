"""The table that ends `tools/demo`: two finished runs on the same test trajectories, side by side."""

import json
import sys
from pathlib import Path

from qmcl_mpi.report.metrics import aligned, error_table, remarks


def table(paper: Path, automatic: Path) -> list[str]:
    first, second = (json.loads((folder / "metrics.json").read_text()) for folder in (paper, automatic))
    if (first["labels"], first["steps"]) != (second["labels"], second["steps"]):
        sys.exit(f"{paper} and {automatic} were tested on different trajectories, so they share no table")
    header, published, none, muscl, _ = error_table(first)
    ours = error_table(second)[1]
    rows = [header, none, ["the paper's method", *published[1:]], muscl, ["the automatic closure", *ours[1:]]]
    reports = [f"report: {folder / 'report.html'}" for folder in (paper, automatic)]
    return [f"shallow water, error over {first['steps']} steps:", *aligned(rows), *remarks(second), *reports]


if __name__ == "__main__":
    print("", *table(Path(sys.argv[1]), Path(sys.argv[2])), sep="\n")
