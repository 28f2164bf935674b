"""Staggering and balance, from the tables in which users declare them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from pydantic import FiniteFloat, TypeAdapter, ValidationError

from ..base import suggestion
from ..errors import InputError
from .domain import Domain

Table = Mapping[str, Mapping[str, float]]


def _checked(table: Table, key: str, rows: Sequence[str], columns: Sequence[str]) -> Table:
    try:
        TypeAdapter(dict[str, dict[str, FiniteFloat]]).validate_python(table, strict=True)
    except ValidationError:
        example = {rows[0]: dict.fromkeys(columns[:1], 0.5)}
        raise InputError(f"{key} must map names to tables of numbers, such as {example}") from None
    for names, known in ((table, rows), *((row, columns) for row in table.values())):
        for name in (name for name in names if name not in known):
            raise InputError(f"{key} cannot name {name!r} there; {suggestion(name, known)}")
    return table


def with_staggering(domain: Domain, table: Table, key: str) -> Domain:
    """For each variable and axis, the table has its place: -0.5 on the cell's lower face, or 0.5 on the upper one."""
    names, axes = [name for name in (*domain.fields, *domain.given_outputs) if name != domain.mask], domain.grid.axes
    shifts = {}
    for name, places in _checked(table, key, names, axes).items():
        if not set(places.values()) <= {-0.5, 0, 0.5}:
            raise InputError(f"{key}: {name} lies at -0.5, 0 or 0.5 of a cell along each axis, not at {dict(places)}")
        shifts[name] = tuple(round(2 * places.get(axis, 0)) for axis in axes)
    return replace(domain, staggering=tuple((name, shifts[name]) for name in names if any(shifts.get(name, ()))))


def with_balance(domain: Domain, table: Table | None, key: str) -> Domain:
    """For some fields, the table has the multiples of static fields whose sum with them is uniform at rest."""
    if table is None:
        return domain
    changing, static = [domain.fields[i] for i in domain.changing], [own for own in domain.static if own != domain.mask]
    rows = _checked(table, key, changing, static).items()
    domain = replace(domain, balance=tuple((field, own, float(by)) for field, row in rows for own, by in row.items()))
    matrix = domain.balance_matrix
    if any(not np.array_equal(matrix @ transform.inputs, transform.inputs @ matrix) for transform in domain.group):
        raise InputError(f"{key} contradicts a symmetry, which must treat a field and what is added to it alike")
    for field, own, _ in domain.balance or ():
        if np.ptp(domain.shifts([field, own]), axis=0).any():
            raise InputError(f"{key} adds {own} to {field}, but the two do not lie at the same place")
    return domain
