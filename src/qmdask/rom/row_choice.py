"""The rows on which a residual is minimised: a cubature of its projection at training states."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np

from qmdask.base import engine
from qmdask.base.arrays import Array, batches, evenly, squares
from qmdask.core.model.info import ModelParts
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.tree import Summary, reduce_rows
from qmdask.errors import InputError
from qmdask.rom import cubature
from qmdask.rom.residual import Equations, Residual, Restriction, SampledRows
from qmdask.snapshots import Tile

_STATES, _MOST_CONDITIONS = 20, 4000  # for each run, and r times the states of all runs
_LAG = 3  # steps from a state's predecessor. At one, the projected residual would be zero.
_BLOCK = 2**23  # numbers of a block's conditions
_PROBED, _AROUND = 100, 2**16  # rows whose stencils are checked, among so many of each variable


@dataclass(frozen=True)
class Course:
    """A training run, or a part of one: its columns, their times, and its parameters."""

    columns: Array
    times: Array
    parameters: Array | None

    def part(self, which: slice) -> "Course":
        return Course(self.columns[which], self.times[which], self.parameters)


@dataclass(frozen=True)
class System:
    """M·ṡ = f(t, s, parameters) on a model's rows, in steps of dt. ``mass`` is CSR, or None."""

    model: ModelParts
    equations: Equations
    mass: Any
    dt: float

    def residual(self, rows: Array, weights: Array) -> Residual:
        mass = None if self.mass is None else self.mass[rows]
        return _residual(self.model, self.equations, rows, weights, mass)

    def check_stencil(self, z: Array, course: Course) -> None:
        """Refuse equations that give a few rows other values than those have among many."""
        info, rows = self.model.info, self.model.rows
        many = np.concatenate([range(len(rows))[one.rows][:_AROUND] for one in info.layout.fields])
        many = many[~np.isnan(rows.only("mean").take(many).read("mean"))]
        if not many.size:
            return
        rng = np.random.default_rng(0)
        few = np.unique(rng.choice(len(many), min(_PROBED, 1 + len(many) // 20)))
        wide, narrow = (Restriction.of(self.equations, one, len(rows)) for one in (many, many[few]))
        needed = np.union1d(wide.stencil, narrow.stencil)
        linear = rows.only("basis", "mean").take(needed).load()
        state = linear["mean"] + linear["basis"] @ z[:, course.columns[len(course.columns) // 2]]
        state = state + 1e-3 * np.nanmax(np.abs(state)) * rng.random(len(state))  # nowhere flat
        with np.errstate(all="ignore"):
            expected, found = (
                one(
                    course.times[0],
                    state[np.searchsorted(needed, one.stencil), None],
                    course.parameters,
                )
                for one in (wide, narrow)
            )
        slack = 1e-9 * np.abs(expected[np.isfinite(expected)]).max(initial=0)
        if (wrong := ~np.isclose(found, expected[few], 1e-7, slack, equal_nan=True)).any():
            raise InputError(
                f"f gives row {many[few][np.argmax(wrong)]} another value among a few rows than "
                "among many, so its stencil is too small. List every row that those depend on."
            )

    def candidates(self, z: Array, courses: Sequence[Course], most: int) -> Summary:
        """At most so many rows for `cubature.final_rule`, by one pass over the model."""
        states, rows = _states(z, courses, self.dt), self.model.rows
        height = len(states) * len(z)
        spans = [*batches(len(rows), height, max(_BLOCK, 2 * most * height))]

        def of_mass(spans: Sequence[slice]) -> list[Tile]:
            return [Tile(list, [engine.share([self.mass[span]])], True) for span in spans]

        leaf = partial(_leaf, self.model, self.equations, states, self.dt, most)
        leaves = BlockMap("cubature", leaf, [] if self.mass is None else [of_mass])
        # The rows are here already, so workers would only add a detour.
        with dask.config.set(scheduler="threads") if rows.in_memory else nullcontext():
            return reduce_rows("cubature", spans, leaves, partial(cubature.merged, most))


@dataclass(frozen=True)
class _State:
    """A training state, the one that stands for its predecessor, and what their residual counts."""

    t: float
    z: Array
    before: Array
    parameters: Array | None
    emphasis: float


def _states(z: Array, courses: Sequence[Course], dt: float) -> list[_State]:
    found, room = [], max(_MOST_CONDITIONS // len(z), _STATES)
    for course in (courses[i] for i in evenly(len(courses), room // 2)[0]):
        times, own = course.times, z[:, course.columns]
        count = min(max(_STATES, 100 // len(courses)), max(room // len(courses), 2))
        for i in np.unique(np.linspace(1, len(times) - 1, count).astype(int)):
            before = np.searchsorted(times, times[i] - (_LAG - 0.5) * dt).clip(1, i) - 1
            found.append((float(times[i]), own[:, i], own[:, before], course.parameters))
    lengths = np.sqrt([squares(now - before) for _, now, before, _ in found])
    emphases = 1 / np.maximum(lengths, lengths.mean() or 1.0)
    return [_State(*one, emphasis) for one, emphasis in zip(found, emphases, strict=True)]


def _residual(
    model: ModelParts, equations: Equations, rows: Array, weights: Array, mass: Any
) -> Residual:
    f = Restriction.of(equations, rows, len(model.rows))
    return Residual(SampledRows.of(model, f, weights, mass), f, model.info.features, model.info.r)


def _leaf(
    model: ModelParts,
    equations: Equations,
    states: Sequence[_State],
    dt: float,
    most: int,
    span: slice,
    mass: Sequence[Any] = (),
) -> Summary:
    """Reduce a block. A row's column is its share of each projected residual, and of the rows."""
    r, known = (
        model.info.r,
        np.flatnonzero(~np.isnan(model.rows.only("mean").take(span).read("mean"))),
    )
    rows, columns = span.start + known, np.empty((len(states) * r + 1, len(known)))
    columns[-1] = 1 / len(model.rows)
    if rows.size:
        residual = _residual(
            model, equations, rows, np.ones(len(rows)), mass[0][known] if mass else None
        )
        for i, one in enumerate(states):
            with np.errstate(all="ignore"):
                inertia, rate, jacobian = residual.linearised(one.t, one.z, one.parameters, dt)
                earlier, its_rate = residual.terms(one.t - dt, one.before, one.parameters)
                left = one.emphasis * (inertia - earlier - dt / 2 * (rate + its_rate))
                shares = columns[i * r : (i + 1) * r] = (jacobian.T.conj() * left).real
            if not (is_finite := np.isfinite(shares).all(axis=0)).all():
                raise InputError(
                    f"f gives NaN or infinity in row {rows[np.argmin(is_finite)]}, for the model's "
                    f"state at t = {one.t:.6g}. Check it there. Masked points are NaN in s."
                )
    return cubature.reduced(rows, columns, columns.sum(axis=1), most)
