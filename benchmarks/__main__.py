"""Run benchmarks by name. Each writes NAME.json, and most a plot, to the output folder."""

import argparse
import importlib
import json
from pathlib import Path

from .common import machine

QUESTIONS = {
    "accuracy": {
        "gallery": "the automatic closure on ten equations, against a network trained the same way",
        "ablation": "what each trick of descent gains, on four equations",
        "long_runs": "each gallery closure against none, over 20 times its training length",
        "seeds": "the errors of shallow water and of two gallery equations, for five training seeds",
        "equal_cost": "closed runs of the gallery against untrained schemes on finer grids, compiled; needs tools/claw",
        "family": "one closure for several grids and parameters, against one for the purpose, and outside its range",
        "channel": "shallow water over a bottom, with an inflow and an island, against every untrained scheme",
        "turbulence": "large-eddy simulation on 32³ points, against hyperviscosity and Smagorinsky; takes an hour",
        "black_boxes": "the automatic closure inside wrapped gallery equations, and inside a Fortran program",
        "convection": "Rayleigh-Bénard convection in Dedalus, against Smagorinsky's model; needs tools/dedalus",
        "acc": "the temperature's drift in Veros's ACC channel without its eddy scheme; needs tools/veros",
        "running_solvers": "training in the loops of a semi-Lagrangian, a split-step and a leapfrog solver",
        "automatic": "the automatic closure against hand-set configs, and on a dam break and Sod's tube",
        "memory": "the automatic closure with memory, against none, regression on delays and a recurrent network",
        "ensembles": "spread against error on both Lorenz 96 cases, and CRPS against a cubic with red noise",
        "pictures": "the pictures of the README and the manual",
    },
    "speed": {
        "online": "the online stage at the paper's size, against the GEMM rate",
        "basis": "Cholesky and orthogonalisation, against GEMM, Nystroem and a dense solve",
        "compiled": "the compiled evaluator against ONNX Runtime, PyTorch and the GEMM rate",
        "gradient": "the compiled gradient against the GEMM rate and PyTorch",
        "agreement": "the compiled evaluator against NumPy, for every shipped config that it covers",
        "whole": "all of `qmcl predict` against the fine solver, and its parts",
        "fortran": "a solver in Fortran, closed against its own fine run; needs tools/compilers",
    },
    "scale": {
        "scaling": "time and memory against training size and ranks",
        "ranks": "the automatic closure on 1, 2 and 64 ranks, against the model of its time",
        "volume": "the automatic closure on up to 10⁸ samples in two dimensions; needs 12 GiB of disk",
        "in_place": "a training step in a running solver against an evaluation, and a model of its weak scaling",
        "crowded": "the memory of whole jobs on 64 ranks, against `qmcl plan`",
        "growth": "every stage at ten times the trajectories, steps or cells",
        "cluster": "the plan's time for the paper's construction on 64 to 4,096 ranks",
        "tiling": "a model that was trained on 96 cells, on a million",
        "streaming": "a closure from data on up to ten million samples; needs the files of scale/ocean_snapshots.py",
        "importing": "the memory of `qmcl import` on inputs of 4 GiB; needs 9 GiB of disk",
    },
}
BENCHMARKS = {name: folder for folder, own in QUESTIONS.items() for name in own}

listing = "\n".join(
    "\n".join([f"{folder}:", *(f"  {name:12}{text}" for name, text in own.items())])
    for folder, own in QUESTIONS.items()
)
parser = argparse.ArgumentParser("tools/bench", epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("names", nargs="*", default=["online"], metavar="NAME", help="or 'all' (default: online)")
parser.add_argument("--out", type=Path, default=Path("results/bench"), help="data and models are reused from here")
options = parser.parse_args()
names = list(BENCHMARKS) if options.names == ["all"] else options.names
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"unknown benchmark {unknown.pop()!r}")
options.out.mkdir(parents=True, exist_ok=True)
for name in names:
    result = importlib.import_module(f".{BENCHMARKS[name]}.{name}", __package__).measure(options.out.resolve())
    (options.out / f"{name}.json").write_text(json.dumps({"machine": machine(), **result}, indent=1) + "\n")
    print(name, json.dumps(result, indent=1))
