"""The model file of a closure from data."""

from typing import Any

from ..base import Array
from ..domain.frame import Frame
from ..errors import InputError
from ..evaluators.from_data.model import DataModel
from ..evaluators.from_data.settings import DataRecipe
from .reader import Source
from .writer import Output, Schema, Variable

# With {} for the number of the output.
VARIABLES = {
    "mean": (("variable",), "subtracted from each input, and then each output"),
    "spread": (("variable",), "the unit of each input, and then each output"),
    "size_weights": (("feature_{}",), "weight of each squared jump in the stencil's size"),
    "keys": (("sample", "query_{}"), "keys of the effect"),
    "table": (("sample", "query_{}"), "coefficients of each observable's strength"),
    "patches": (("patch_cell", "sample"), "pattern of each observable on the cells around its site"),
    "reach": (("sign_{}",), "largest value of each sign of novelty in training"),
    "variance": (("variance_term",), "coefficients of the logarithm of the error's variance"),
}


def is_from_data(source: Source) -> bool:
    return "data" in source.json("config")


def write_data_model(output: Output, model: DataModel, attributes: dict[str, Any]) -> None:
    """Lay out and fill a model, which every rank holds whole. Collective."""
    arrays, variables = model.arrays(), {}
    sizes: dict[str, Array | int] = {}
    for name, values in arrays.items():
        stem, _, number = (name, "", "") if name in VARIABLES else name.rpartition("_")
        dims, about = VARIABLES[stem]
        variables[name] = Variable(tuple(dim.format(number) for dim in dims), about, values.dtype.str[1:])
        sizes.update(zip(variables[name].dims, values.shape, strict=True))
    output.create(Schema("model", sizes, variables, attributes | {"geometry": model.spec.frame.to_json()}))
    output.write([(name, slice(None), values) for name, values in arrays.items()] if output.comm.is_root else [])


def stored_frame(source: Source) -> Frame | None:
    with source.guard():
        stored = source.json("geometry")
        return Frame.from_json(stored) if "frame" in stored else None


def read_data_model(source: Source, spec: DataRecipe) -> DataModel:
    with source.guard():
        model = DataModel.from_arrays(spec, {name: source.read(name) for name in source.names()})
    if any(head.keys.shape[1:] != (head.sight.size,) for head in model.heads):
        raise InputError(f"{source.path} is damaged: its keys do not fit its stencils")
    return model
