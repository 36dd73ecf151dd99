"""Cheap bounds on how far each candidate mode would lower the greedy objective.

Let P be the part of a mode's new features outside the factorisation's basis, and R the residual.
The mode gains its own row of R, and ‖(PPᵀ)^(−1/2)·PRᵀ‖² on the other rows. A screen carries PPᵀ and
PRᵀ from step to step by downdating. That loses digits, so every gain comes with an error bar, and
the candidates whose bars reach the best are computed afresh before any is trusted.
"""

from collections.abc import Callable

import numpy as np

from qmdask.base import buffers, cores
from qmdask.base.arrays import EPS, Array, batches, squares
from qmdask.core.solve.factorisation import Factorisation
from qmdask.core.solve.regressors import multiply_out
from qmdask.core.solve.ridge import damping

_ROUND_OFF = 8 * EPS  # a generous bound on the error of a product of two unit vectors
_KEPT = 2**23  # the most floats of P that are worth carrying along
_BATCH = 2**21  # floats of P that are built at a time
_ELEMENTWISE = 64  # multiplications within a product that take as long as a few loops over a float
_IN_CACHE = 2**16  # floats that a core's cache holds with room to spare


class Screen:
    """The first m modes as candidates, with up to a features each."""

    _downdates_gram = True

    def __init__(self, values: Array, state: Factorisation, m: int, a: int) -> None:
        self._values, self._state = values, state
        self._powers, self._cofactors = np.arange(0), values[:0]
        self._candidates = {1: values[:m]}
        self._gram = np.zeros((m, a, a))  # PPᵀ
        self._cross = np.zeros((m, a, len(values)))  # PRᵀ
        self._penalty = np.zeros((m, a))
        # For the error bars: the norm of what downdates multiply by, and those of each row of P
        # and of R when their products were last computed afresh.
        self._operand, self._gram_size, self._residual_size = np.zeros((3, m, a))

    def update(self, added: tuple[Array, Array], directions: Array, fitted: Array) -> None:
        """Follow the factorisation, given `Regressors.added` and the last `Factorisation.add`."""
        old = len(self._powers)
        self._powers, self._cofactors = added
        overlap = self._remove(directions, old)

        def downdate(part: slice) -> None:
            self._cross[part, :old] -= overlap[part] @ fitted.T

        _in_cache(downdate, len(overlap), old * len(fitted), fitted.shape[1])
        self._cross[:, :old, self._state.chosen[-1:]] = 0
        if len(self._powers) > old:
            self._build(np.arange(len(self._gram)), old)

    def contenders(self, modes: Array) -> Array:
        """Those of ``modes`` that may be the best."""
        for afresh in (False, True):
            if afresh:
                self._build(modes, 0)
            low, high = self._gains(modes, afresh) + self._state.left[modes]
            modes = modes[high >= low.max()]
            if len(modes) == 1:
                break
        return modes

    def _build(self, modes: Array, start: int) -> None:
        """Compute the products of the features from ``start`` on afresh."""
        residual, new = self._state.residual, slice(start, len(self._powers))
        self._residual_size[modes, new] = np.sqrt(self._state.left.sum())
        for part in batches(len(modes), (new.stop - start) * residual.shape[1], _BATCH):
            rows = self._rows(modes[part], new)
            cross = cores.matmul(rows.reshape(-1, residual.shape[1]), residual.T)
            self._cross[modes[part], new] = cross.reshape(*rows.shape[:2], -1)

    def _outside(self, modes: Array, new: slice, passes: int) -> Array:
        """(modes, new, k + p) these rows of P. Their penalty and operand are stored on the way."""
        state, count = self._state, new.stop - new.start
        rows = buffers.empty((len(modes), count, state.k + state.size), float)

        def fill(part: slice) -> None:
            own = modes[part]
            h = multiply_out(self._values[own], self._powers[new], self._cofactors[new])
            rows[part, :, : state.k], rows[part, :, state.k :] = h, 0
            self._penalty[own, new] = damping(h, state.gamma) ** 2
            self._operand[own, new] = np.sqrt(squares(h))

        _in_cache(fill, len(modes), count * state.k, _ELEMENTWISE)
        state.project_out(rows, passes)
        return rows

    def _rows(self, modes: Array, new: slice) -> Array:
        """`_outside`, with its entries of PPᵀ stored too."""
        # A second pass leaves no trace of the basis in a row. Only then is its product with a
        # whole older feature that with the feature's row of P, which is not at hand.
        rows, k = self._outside(modes, new, passes=2 if new.start else 1), self._state.k
        older = self._by_power(new.start)

        def multiply(part: slice) -> None:
            own, panel = modes[part], rows[part]
            gram = np.empty((*panel.shape[:2], new.stop))
            gram[..., new] = panel @ panel.mT
            for power, old, cofactors in older:
                weighted = (panel[..., :k] * self._raised(power)[own, None]).reshape(-1, k)
                gram[..., old] = np.dot(weighted, cofactors.T).reshape(*panel.shape[:2], -1)
            self._gram[own, new, : new.stop], self._gram[own, : new.stop, new] = gram, gram.mT
            self._gram_size[own, new] = np.sqrt(squares(panel))

        _in_cache(multiply, len(modes), rows[0].size, _ELEMENTWISE)
        return rows

    def _remove(self, directions: Array, old: int) -> Array:
        """Take new rows of the basis out of the ``old`` rows of P. Return the products of both."""
        overlap = np.empty((len(self._gram), old, len(directions)))
        k = self._state.k
        for power, rows, cofactors in self._by_power(old):
            for part in batches(len(rows), len(directions) * k, _BATCH):
                weighted = cofactors[part, None] * directions[:, :k]
                products = cores.matmul(self._raised(power), weighted.reshape(-1, k).T)
                overlap[:, rows[part]] = products.reshape(len(overlap), *weighted.shape[:2])
        self._gram[:, :old, :old] -= overlap @ overlap.mT
        return overlap

    def _by_power(self, count: int) -> list[tuple[int, Array, Array]]:
        """Each power among the first so many features, with their places and their cofactors."""
        powers = self._powers[:count]
        places = {power: np.flatnonzero(powers == power) for power in sorted(set(powers.tolist()))}
        return [(power, own, self._cofactors[own]) for power, own in places.items()]

    def _raised(self, power: int) -> Array:
        """(m, k) the candidates to this power."""
        if power not in self._candidates:
            self._candidates[power] = self._candidates[1] ** power
        return self._candidates[power]

    def _gains(self, modes: Array, afresh: bool) -> Array:
        """(2, modes) bounds on what the features of each mode capture of the other rows."""
        count = len(self._powers)
        gram, size = self._gram[modes, :count, :count], self._gram_size[modes, :count]
        operand = size if afresh else self._operand[modes, :count]
        # Work on PPᵀ with a unit diagonal, shifted by its error so that it stays definite.
        penalty = self._penalty[modes, :count]
        scale = np.sqrt(np.maximum(gram.diagonal(axis1=1, axis2=2), 0) + penalty)
        other = operand if self._downdates_gram else size
        shift = _ROUND_OFF * np.sqrt((1 + squares(other / scale)) * (1 + squares(size / scale)))
        diagonal = penalty / scale**2 + shift[:, None]
        scaled = gram / scale[:, None] / scale[..., None] + diagonal[..., None] * np.eye(count)
        try:
            whiten = np.linalg.inv(np.linalg.cholesky(scaled))
        except np.linalg.LinAlgError:
            return np.outer([0, np.inf], np.ones(len(modes)))
        magnified = squares(whiten).sum(axis=1)
        whiten /= scale[:, None]

        root = np.empty(len(modes))

        def capture(part: slice) -> None:
            captured = whiten[part] @ self._cross[modes[part], :count]
            captured[np.arange(len(captured)), :, modes[part]] = 0
            root[part] = np.sqrt(squares(captured).sum(axis=1))

        _in_cache(capture, len(modes), count * len(self._values), count)
        error = operand * self._residual_size[modes, :count]
        spread = _ROUND_OFF * np.sqrt(magnified * squares(error / scale))
        trust = 1 - 2 * shift * magnified
        high = np.full(len(modes), np.inf)
        np.divide((root + spread) ** 2, trust, out=high, where=trust > 0)
        return np.array([np.maximum(root - spread, 0) ** 2, high])


class _KeepingScreen(Screen):
    """A screen that carries P itself, so that PPᵀ is always fresh.

    On very smooth data many features lie almost within the basis, and a plain screen has to build
    their candidates anew at every step.
    """

    _downdates_gram = False

    def __init__(self, values: Array, state: Factorisation, m: int, a: int) -> None:
        super().__init__(values, state, m, a)
        self._kept = np.zeros((m, a, state.width))

    def _remove(self, directions: Array, old: int) -> Array:
        count = len(self._powers)
        rows = self._kept[:, :count, : directions.shape[1]]
        rows[:, old:] = self._outside(np.arange(len(rows)), slice(old, count), passes=1)

        columns = np.ascontiguousarray(directions.T)
        overlap = np.empty((len(rows), old, len(directions)))

        def project(part: slice) -> None:
            overlap[part] = rows[part, :old] @ columns
            rows[part, :old] -= overlap[part] @ directions
            self._gram[part, :count, :count] = rows[part] @ rows[part].mT

        _in_cache(project, len(rows), rows[0].size, 3 * count)
        self._gram_size = np.sqrt(self._gram.diagonal(axis1=1, axis2=2))
        return overlap

    def _rows(self, modes: Array, new: slice) -> Array:
        self._operand[modes, new] = self._gram_size[modes, new]
        return self._kept[modes, new, : self._state.basis.shape[1]]


def _in_cache(function: Callable[[slice], None], count: int, floats_each: int, uses: int) -> None:
    """Call a function on slices of the candidates, which use each of their floats so often."""
    parts = list(batches(count, floats_each, _IN_CACHE))
    groups = cores.pieces(len(parts), uses * count * floats_each // len(parts))
    cores.each(lambda own: list(map(function, own)), [parts[group] for group in groups])


def make_screen(values: Array, state: Factorisation, m: int, a: int) -> Screen:
    """The screen that suits m candidates with up to a features each."""
    return (_KeepingScreen if m * a * state.width <= _KEPT else Screen)(values, state, m, a)
