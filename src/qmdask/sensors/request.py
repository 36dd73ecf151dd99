"""``sensors=``, ``allowed=`` and ``noise=``, checked against the data's layout."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array, digest
from qmdask.base.checks import Count, UpTo, check
from qmdask.core.passes.rows import row_index
from qmdask.errors import InputError
from qmdask.sensors.sites import Sites
from qmdask.snapshots import Field, Layout, Snapshots
from qmdask.snapshots.labels.geometry import component_dim

_Noise = Annotated[float, UpTo(1e150, True, "a standard deviation")]  # so its square is finite


@dataclass(frozen=True)
class SensorRequest:
    """The sensors that a user asks for.

    Attributes:
        rows: the user's own sensors in their order, or None if ``count`` are to be placed.
        allowed: (n,) where a sensor may be.
        noise: (variables,) the standard deviation of a reading of each, if the user has given it.
    """

    count: int
    rows: Array | None
    allowed: Array
    noise: Array | None

    @classmethod
    def of(cls, train: Snapshots, sensors: Any, allowed: Any, noise: Any) -> "SensorRequest":
        layout = train.layout
        mask = _mask(layout, allowed)
        if np.ndim(sensors) == 0:
            rows, count = None, check("sensors=", sensors, Count)
            require_room(count, int(mask.sum()))
        else:
            rows = _own_rows(layout, sensors, mask)
            count, mask = len(rows), np.isin(np.arange(layout.size), rows)
            require_unmasked(layout, rows[np.isnan(train[:, [0]].read_rows(rows)[:, 0])])
        return cls(count, rows, mask, None if noise is None else _noise(layout, noise, mask))

    @property
    def token(self) -> str:
        return digest(*vars(self).values())


def require_room(count: int, room: int) -> None:
    if not 0 < count <= room:
        raise InputError(
            f"sensors={count} must be from 1 to {room:,}, the number of points that are allowed "
            "and not masked."
        )


def require_unmasked(layout: Layout, masked: Array) -> None:
    if masked.size:
        raise InputError(
            f"A sensor lies at {layout.locate(int(masked[0]))}, which is masked. Move it to a "
            "point that has values."
        )


def _field(layout: Layout, name: Any, option: str) -> Field:
    if found := layout.field_named(name):
        return found
    names = [field.name for field in layout.fields]
    raise InputError(f"{option} names {name!r}, and the variables are {names}.")


def _mask(layout: Layout, allowed: Any) -> Array:
    names = [allowed] if isinstance(allowed, str) else allowed
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        allowed = dict.fromkeys(names, True)
    if isinstance(allowed, Mapping):
        given = {_field(layout, name, "allowed=").name: one for name, one in allowed.items()}
        masks = {one.name: given.get(one.name, False) for one in layout.fields}
        allowed = {one.name: _by_component(one, masks[one.name]) for one in layout.fields}
    elif isinstance(allowed, np.ndarray) and allowed.shape != (layout.size,):
        allowed = {one.name: _by_component(one, allowed) for one in layout.fields}
    mask = layout.flatten(True if allowed is None else allowed, what="allowed=")
    if not np.isin(mask, (0, 1)).all():
        raise InputError("allowed= takes names of variables, or a mask of True and False.")
    return mask == 1


def _by_component(field: Field, mask: Any) -> Any:
    """An array with one value for each point serves all components of a vector."""
    if isinstance(mask, np.ndarray) and (dim := component_dim(field)):
        axis = field.dims.index(dim)
        if mask.shape == field.shape[:axis] + field.shape[axis + 1 :]:
            return np.broadcast_to(np.expand_dims(mask, axis), field.shape)
    return mask


def _noise(layout: Layout, noise: Any, allowed: Array) -> Array:
    levels = [noise] * len(layout.fields)
    if isinstance(noise, Mapping):
        given = {_field(layout, name, "noise=").name: one for name, one in noise.items()}
        for field in layout.fields:
            if field.name not in given and allowed[field.rows].any():
                raise InputError(f"noise= has no entry for {field.name!r}. Give 0 if it is exact.")
        levels = [given.get(field.name, 0) for field in layout.fields]
    return np.array([check("noise=", one, _Noise) for one in levels])


def _own_rows(layout: Layout, sensors: Any, allowed: Array) -> Array:
    if isinstance(sensors, pd.DataFrame) and "row" in sensors:
        sensors = sensors["row"]
    if np.ndim(sensors) == 1 and np.asarray(sensors).dtype.kind in "biu":
        rows = np.arange(layout.size)[row_index(sensors, layout.size, "sensors=")]
    else:
        rows = _rows_at(layout, sensors, allowed)
    unique, counts = np.unique(rows, return_counts=True)
    faults = {"is there twice": unique[counts > 1], "is not allowed": rows[~allowed[rows]]}
    for what, bad in faults.items():
        if bad.size:
            raise InputError(f"The sensor at {layout.locate(int(bad[0]))} {what}. Leave it out.")
    if not rows.size:
        raise InputError("sensors= is empty. Give a count, rows or positions.")
    return rows


def _rows_at(layout: Layout, positions: Any, allowed: Array) -> Array:
    """For each position in turn, every allowed variable and component, or those that it names."""
    fields = [field for field in layout.fields if allowed[field.rows].any()]
    sites, rows = {field.name: Sites.of(layout, field) for field in fields}, []
    axes = list(dict.fromkeys(axis for one in sites.values() for axis in one.axes))
    if not isinstance(positions, pd.DataFrame):
        array = np.asarray(positions)
        array = array[:, None] if array.ndim == 1 else array
        if array.ndim != 2 or array.dtype.kind not in "iuf" or array.shape[1] > len(axes):
            raise InputError(
                f"sensors= takes a count, rows, or (m, {len(axes)}) positions in {axes}."
            )
        positions = pd.DataFrame(array, columns=axes[: array.shape[1]])
    spelt = {axis.lower(): axis for axis in axes if axis not in positions}
    positions = positions.rename(columns=lambda name: spelt.get(str(name).lower(), name))
    if unknown := set(positions) - {*axes, "variable", "component"}:
        raise InputError(
            f"sensors= has a column {min(map(str, unknown))!r}. Positions are in {axes}."
        )
    for position in positions.to_dict("records"):
        where = {axis: position[axis] for axis in axes if pd.notna(position.get(axis))}
        is_named = "variable" in position
        named = [_field(layout, position["variable"], "sensors=")] if is_named else fields
        here: list[int] = []
        for field in named:
            found = (sites.get(field.name) or Sites.of(layout, field)).rows_at(where)
            if pd.notna(component := position.get("component")):
                if component not in range(len(found)):
                    raise InputError(f"{field.name!r} has components from 0 to {len(found) - 1}.")
                here.append(found[int(component)])
            else:
                here.extend(found)
        rows += [row for row in here if allowed[row]] or here
    return np.array(rows, int)
