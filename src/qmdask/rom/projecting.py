"""A user's equations, checked and projected on the columns B = [V, W, mean] of a model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from qmdask.base import engine
from qmdask.base.arrays import Array, batches
from qmdask.base.memory import free_memory, require_memory
from qmdask.core.model.info import ModelInfo
from qmdask.core.passes.mapping import BlockMap
from qmdask.core.passes.metric import Metric
from qmdask.core.passes.qr import project
from qmdask.core.passes.rows import ModelRows, row_index
from qmdask.core.passes.tree import Summary, reduce_rows
from qmdask.core.passes.tsqr import merge_projections
from qmdask.core.passes.weights import Weights
from qmdask.errors import InputError, warn
from qmdask.rom.tangent import Projected
from qmdask.snapshots import Tile

_COLUMN_BYTES = 2**29  # of the model's columns that a LinearOperator gets at a time
_SAME = 1e-9  # variances of logarithms that differ by less do so by round-off


def decoder_columns(weights: Weights, rows: Mapping[str, Array]) -> Array:
    """Some rows of B, with W's stored columns in place of W. Masked rows are zero."""
    return np.column_stack([rows["basis"], weights.columns(rows), np.nan_to_num(rows["mean"])])


def decoder_of(weights: Weights, rows: ModelRows) -> Array:
    """`decoder_columns` for the states that a user's function takes, which are NaN where masked."""
    loaded = rows.decoder.load_within_memory()
    return np.column_stack([loaded["basis"], weights.columns(loaded), loaded["mean"]])


def project_terms(weights: Weights, rows: ModelRows, terms: Sequence[Any]) -> list[Array]:
    """R, and Qᵀ√D·X for each term, where √D·B = Q·R. Masked rows are left out.

    A term is an (n, c) array X, or a CSR matrix A that stands for X = A·B. A block then also reads
    the rows of the model that its own rows of A refer to.
    """
    width = rows.width + 1
    widths = [width if sparse.issparse(term) else term.shape[1] for term in terms]
    # The blocks decide the signs of Q, which must be the same in every call, whatever the terms.
    blocking = rows.blocking(2 * rows.dtype.itemsize * width)

    def rows_of_terms(spans: Sequence[slice]) -> list[Tile]:
        return [Tile(list, [engine.share([one[span] for one in terms])], True) for span in spans]

    leaves = BlockMap("project", partial(_leaf, weights, rows), [rows_of_terms])
    merge = partial(merge_projections, width, False)
    factor = reduce_rows("project", blocking.spans, leaves, merge).factor
    return np.split(factor, np.cumsum([width, *widths])[:-1], axis=1)


def read_columns(weights: Weights, rows: ModelRows, columns: slice) -> Array:
    """Some whole columns of B, in one pass."""
    read = BlockMap("read the model", partial(_some_columns, weights, columns), [rows.blocks])
    return np.concatenate(read.run(rows.blocking().spans))


def _some_columns(weights: Weights, columns: slice, span: slice, own: dict[str, Array]) -> Array:
    return decoder_columns(weights, own)[:, columns].copy()


def _leaf(weights: Weights, rows: ModelRows, span: slice, terms: Sequence[Any]) -> Summary:
    own = rows.take(span).load()
    columns, metric = decoder_columns(weights, own), Metric.of(own)
    images = [_image(one, weights, rows.decoder) if sparse.issparse(one) else one for one in terms]
    others = np.hstack([columns[:, :0], *images])
    others[np.isnan(own["mean"])] = 0
    factor, outside = project(metric.plain(columns), metric.plain(others), measure=False)
    return Summary(factor, {"outside": outside})


def _image(matrix: Any, weights: Weights, rows: ModelRows) -> Array:
    """matrix·B, reading no more rows of B at a time than the matrix has."""
    height = matrix.shape[0]
    needed, places = np.unique(matrix.indices, return_inverse=True)
    narrow = sparse.csr_array((matrix.data, places, matrix.indptr), shape=(height, len(needed)))
    image = np.zeros((height, rows.width + 1), rows.dtype)
    for part in batches(len(needed), 1, height):
        image += narrow[:, part] @ decoder_columns(weights, rows.take(needed[part]).load())
    return image


@dataclass(frozen=True)
class Projector:
    """Projects a user's equations on a model's columns B = [V, W, mean]."""

    info: ModelInfo
    rows: ModelRows

    def beside(self, mass: Any) -> "Projector":
        """The projector for equations with this checked mass matrix, so that volumes count once.

        A finite element's mass matrix holds the volumes, and a plain density does not. So the
        model's weights are left out if the rows of the matrix follow them. Scales that a fit chose
        by itself are left out too, since they would undo the symmetry that conserves an energy.
        """
        if "metric" not in self.rows.sources:
            return self
        weights, made = self.rows.read("metric"), self.info.provenance
        sizes = np.abs((abs(mass) if sparse.issparse(mass) else mass) @ np.ones(len(weights)))
        with_weights = without = 0.0
        for rows in (field.rows for field in self.info.layout.fields):
            if (known := sizes[rows] * weights[rows] > 0).any():
                own, others = np.log(sizes[rows][known]), np.log(weights[rows][known])
                with_weights, without = with_weights + own.var(), without + (own - others).var()
        holds_weights = without < with_weights - _SAME
        if holds_weights or (made.scale == "auto" and not made.inner_product):
            return Projector(self.info, self.rows.decoder)
        return self

    def linear(self, operator: Any, forcing: Any, mass: Any) -> Projected:
        """M·ṡ = A·s + b, for every kind of ``forcing`` that `qmdask.rom.galerkin` takes."""
        matrices = {"operator": self.matrix("operator", operator)}
        matrices |= {} if mass is None else {"mass": mass}
        if callable(forcing):
            columns, triangle, tester = self._in_memory(self.rows, "forcing=(shapes, amplitudes)")
            found = {name: (tester @ (one @ columns)).real for name, one in matrices.items()}
            return self._finished(triangle=triangle, inputs=tester, **found)

        shapes = self._shapes(forcing)
        # The rows are here already, so workers would only add a detour.
        with dask.config.set(scheduler="threads") if self.rows.in_memory else nullcontext():
            stored = {name: one for name, one in matrices.items() if sparse.issparse(one)}
            terms = [*stored.values(), shapes]
            triangle, *images, inputs = project_terms(self.info.weights, self.rows, terms)
            found = dict(zip(stored, images, strict=True))
            found |= {name: self._applied(matrices[name]) for name in matrices.keys() - stored}
        if self.rows.dtype.kind == "c":
            real, imaginary = np.split(inputs, 2, axis=1)
            inputs = real - 1j * imaginary
        if isinstance(forcing, tuple):
            found["inputs"] = inputs
        else:
            found["operator"][:, -1] += inputs.real.sum(axis=1)
        return self._finished(triangle=triangle, **found)

    def nonlinear(self, sample_rows: Any, stencil: Any, mass: Any) -> Projected:
        """M·ṡ = f(t, s), on some rows or on all."""
        if (sample_rows is None) != (stencil is None):
            raise InputError(
                "sample_rows= and stencil= go together: rhs takes the rows of the stencil, and "
                "returns the sample rows. Give both, or neither."
            )
        n, r = len(self.rows), self.info.r
        sampled = needed = np.arange(n)
        if stencil is not None:
            sampled = sampled[row_index(sample_rows, n, "sample_rows=")]
            needed = needed[row_index(stencil, n, "stencil=")]
        if len(sampled) * (1 + (self.rows.dtype.kind == "c")) < r:
            raise InputError(f"{len(sampled)} sample rows cannot fix {r} coordinates. Add more.")
        fewer = "fewer rows in sample_rows= and stencil="
        triangle, tester = self._in_memory(self.rows.take(sampled), fewer)[1:]
        decoder, found = decoder_of(self.info.weights, self.rows.take(needed)), {}
        if mass is not None:
            mass = mass if sample_rows is None else _mass_on_stencil(mass, sampled, needed)
            found["mass"] = (tester @ (mass @ np.nan_to_num(decoder))).real
        return self._finished(triangle=triangle, inputs=tester, decoder=decoder, **found)

    def _in_memory(self, rows: ModelRows, instead: str) -> tuple[Array, Array, Array]:
        """Some rows of B, their R, and the matrix whose products have Qᵀ√D·f as real part."""
        needed = 4 * len(rows) * rows.row_bytes
        require_memory(needed, f"Projecting on {len(rows):,} rows at each step", f"Use {instead}.")
        loaded = rows.load()
        columns = decoder_columns(self.info.weights, loaded)
        metric = Metric.of(loaded)
        q, triangle = linalg.qr(metric.plain(columns), mode="economic", check_finite=False)
        tester = q.T if len(q) == len(rows) else (q[: len(rows)] - 1j * q[len(rows) :]).T
        return columns, triangle, metric.root(tester.T).T * ~np.isnan(loaded["mean"])

    def _applied(self, operator: LinearOperator) -> Array:
        """Project an operator that takes whole vectors. A batch of columns costs two passes."""
        column_bytes, images = len(self.rows) * self.rows.dtype.itemsize, []
        room, weights = min(_COLUMN_BYTES, free_memory() // 8), self.info.weights
        for part in batches(self.rows.width + 1, column_bytes, room):
            image = np.asarray(operator.matmat(read_columns(weights, self.rows, part)))
            images.append(project_terms(weights, self.rows, [self._values("A product", image)])[1])
        return np.hstack(images)

    def _finished(self, **arrays: Array) -> Projected:
        """The projected equations, with W's own columns in place of the stored ones."""
        return Projected(**arrays).with_weights(self.info.r, self.info.weights.expanded)

    def matrix(self, name: str, given: Any) -> Any:
        """A user's (n, n) matrix, checked, as CSR or a LinearOperator."""
        n = len(self.rows)
        if not (sparse.issparse(given) or isinstance(given, np.ndarray | LinearOperator)):
            raise InputError(
                f"{name}= takes a SciPy sparse matrix or a LinearOperator, not "
                f"{type(given).__name__}. Give a function of t and s as rhs=."
            )
        if given.shape != (n, n):
            raise InputError(
                f"{name}= has shape {given.shape}, and the model has {n:,} rows. Give a matrix of "
                f"shape {(n, n)}, for the variables in the order of the model."
            )
        if not isinstance(given, LinearOperator):
            given = sparse.csr_array(given)
            self._values(f"{name}=", given.data)
        masked = np.isnan(self.rows.read("mean"))
        if masked.any() and (given @ (masked * np.cos(np.arange(n))))[~masked].any():
            warn(
                f"{name}= refers to masked points, which count as zero. If they have other values, "
                "add what those contribute to forcing=."
            )
        return given

    def _shapes(self, forcing: Any) -> Array:
        """The forcing as (n, c) columns. A complex model also gets each of them times i."""
        if isinstance(forcing, tuple):
            if len(forcing) != 2 or not callable(forcing[1]):
                raise InputError("A tuple in forcing= must be (shapes, a function of t).")
            given = forcing[0].toarray() if sparse.issparse(forcing[0]) else np.asarray(forcing[0])
            shapes = given[:, None] if given.ndim == 1 else given
            if shapes.ndim != 2 or len(shapes) != len(self.rows):
                raise InputError(
                    f"The shapes in forcing= are {given.shape}. Give ({len(self.rows)}, m), with "
                    "a column for each amplitude."
                )
        elif forcing is None:
            shapes = np.zeros((len(self.rows), 0))
        else:
            shapes = self.info.layout.flatten(forcing, what="forcing=")[:, None]
        self._values("forcing=", shapes[~np.isnan(self.rows.read("mean"))])
        return np.hstack([shapes, 1j * shapes]) if self.rows.dtype.kind == "c" else shapes

    def _values(self, what: str, values: Array) -> Array:
        if values.dtype.kind not in "biuf" + self.rows.dtype.kind or not np.isfinite(values).all():
            is_real = self.rows.dtype.kind != "c"
            kind = "real numbers, as the model is real" if is_real else "numbers"
            raise InputError(f"{what} must hold finite {kind}. Check it for NaN and infinity.")
        return values


def with_checked_output(
    function: Callable[..., Any], name: str, inputs: Array
) -> Callable[..., Array]:
    """A user's function, whose values must fit ``inputs``. Those of masked rows are dropped."""
    size, used = inputs.shape[1], inputs.any(axis=0)

    def call(t: float, *state: Array) -> Array:
        try:
            values = np.atleast_1d(function(t, *state))
        except Exception as error:
            raise InputError(f"{name} failed at t = {t:.6g}: {error!r}.") from error
        if values.shape != (size,) or values.dtype.kind not in "biuf" + inputs.dtype.kind:
            real = "real " * (inputs.dtype.kind != "c")
            raise InputError(
                f"{name} returned {values.dtype} values of shape {values.shape}. It must return "
                f"{real}numbers of shape ({size},)."
            )
        return np.where(used, values, 0)

    return call


def _mass_on_stencil(mass: Any, sampled: Array, needed: Array) -> Any:
    if sparse.issparse(mass) and np.isin(mass[sampled].nonzero()[1], needed).all():
        first = np.zeros(len(needed))  # a row may be listed twice
        first[np.unique(needed, return_index=True)[1]] = 1
        return mass[sampled][:, needed] @ sparse.diags_array(first)
    raise InputError(
        "With sample_rows=, mass= must be a sparse matrix, and stencil= must hold every row that "
        "its sample rows refer to."
    )
