"""Errors, bounds and correlations of manifolds, from coordinates alone."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import linalg

from qmdask.base import cores
from qmdask.base.arrays import Array, batches, squares, thin_svd
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.gauss_newton import EncoderName
from qmdask.core.solve.history import History, Notes
from qmdask.core.solve.holdout import relative
from qmdask.core.solve.problem import Chart, Coordinates, Runner, Solution
from qmdask.core.solve.ridge import factorise, fit_chart, without
from qmdask.core.solve.scoring import squared_error


def relative_error(solution: Solution, data: Coordinates, encoder: EncoderName = "linear") -> float:
    """‖Ŝ − S‖/‖S‖ for these snapshots, with the part of them that lies outside the modes."""
    return float(relative(squared_error(solution, data, encoder), [data]))


def lower_bound(training: Coordinates, r: int, p: int) -> float:
    """Proposition 1: the least training error of a manifold of dimension r with p features.

    It says nothing about other snapshots. Where a randomized SVD cut the spectrum short, the
    discarded energy is left out, because some manifold might capture it. The computed singular
    values are at most the true ones, so the result is still a bound, but a weaker one.
    """
    if training.leading and r + p > training.leading:
        return 0.0
    return float(relative(squares(training.values[r + p :]).sum(), [training]))


def correlation(solution: Solution, training: Coordinates, rows: int | None = None) -> Array:
    """The paper's (ρ − r, p) correlation of the directions outside the basis with the features.

    Those directions are the singular vectors of what the basis leaves, largest first: for a basis
    of modes, the other modes. ``rows`` keeps only the first so many. As in the paper, the product
    is of centred rows and the norms are of the rows as they are.
    """
    values, basis = training.values, solution.basis
    rank, r = basis.shape
    if solution.indices is not None:
        rest = values[np.delete(np.arange(rank), solution.indices)[:rows]]
    else:
        used = np.flatnonzero(basis.any(axis=1))[-1] + 1
        others = linalg.null_space(basis[:used].T)
        turn = thin_svd(others.T * np.sqrt(squares(values[:used])))[0]
        rest = (others @ turn)[:, :rows].T @ values[:used]
        rest = np.vstack([rest, values[used : None if rows is None else r + rows]])
    h = solution.features.values(basis.T @ values)
    norms = np.outer(np.sqrt(squares(rest)), np.sqrt(squares(h)))
    h -= h.mean(axis=1, keepdims=True)  # which centres the other factor too
    return np.divide(rest @ h.T, norms, out=np.zeros(norms.shape), where=norms > 0)


def history_of(
    solution: Solution, training: Coordinates, validation: Coordinates | None, runner: Runner
) -> History:
    """The solution's notes, with the diagnostics that a model's report shows."""
    dimensions, p = range(1, solution.r + 1), solution.features.size
    sets = [training, validation] if validation else [training]
    shorter = shorter_errors(solution.chart, solution.gamma, training.values, sets, runner)
    own = [squared_error(solution, data) for data in sets]
    errors = [relative(np.append(shorter[i], own[i]), [data]) for i, data in enumerate(sets)]
    notes = solution.notes
    if training.timeline:
        notes |= Notes(run_starts=training.timeline.run_starts)
    return History(
        **vars(notes),
        training_error=errors[0],
        validation_error=errors[1] if validation else None,
        pod_error=pod_errors(training, solution.r),
        lower_bound=np.array([lower_bound(training, i, p(i)) for i in dimensions]),
        correlation=correlation(solution, training, solution.weights.shape[1]),
        training_z=solution.basis[:, :6].T @ training.values,
        training_times=training.timeline.numeric_times if training.timeline else None,
    )


def pod_errors(training: Coordinates, r: int) -> Array:
    """(r,) the relative training error of the first 1, …, r modes."""
    size = squares(training.values)
    tails = np.array([size[i:].sum() for i in range(1, r + 1)])
    return relative(tails + training.outside.sum(), [training])


def shorter_errors(
    chart: Chart, gamma: float, values: Array, sets: Sequence[Coordinates], runner: Runner
) -> Array:
    """(sets, r − 1) squared errors of the manifolds on the first 1, …, r − 1 basis vectors."""
    basis, terms = chart.basis[:, :-1], chart.features.regressors(values)
    errors = np.zeros((len(sets), basis.shape[1]))
    if not errors.size:
        return errors
    if terms is None:
        refit = partial(_refitted_errors, values, chart.features, gamma, sets)
        return np.transpose(runner.map(refit, [basis[:, : i + 1] for i in range(basis.shape[1])]))

    # With the features in the order of their modes, each shorter fit is a corner of one QR.
    h = terms.in_mode_order(basis.T @ values)
    q, triangle = factorise(h, 0.0 if gamma == np.inf else gamma)
    fitted = cores.matmul(values, q[: values.shape[1]]) * (gamma < np.inf)
    ends = [0, *(terms.size(i + 1) for i in range(basis.shape[1]))]
    news = list(map(slice, ends, ends[1:]))
    # What each further mode takes from the residual: its features' fit, and the rest along itself.
    steps = [
        np.column_stack([without(basis[:, : i + 1], fitted[:, new]), basis[:, i]])
        for i, new in enumerate(news)
    ]

    def errors_on(snapshots: Array) -> Array:
        h, residual = terms.in_mode_order(basis.T @ snapshots), snapshots.copy()
        whitened, found = linalg.solve_triangular(triangle, h, trans="T"), np.empty(len(steps))
        taken = np.empty_like(residual)
        for i, (new, step) in enumerate(zip(news, steps, strict=True)):
            amounts = np.vstack([whitened[new], basis[:, i] @ residual])
            residual -= np.matmul(step, amounts, out=taken)
            found[i] = np.vdot(residual, residual)
        return found

    for row, data in zip(errors, sets, strict=True):
        parts = batches(data.values.shape[1], sum(fitted.shape), 2**17)  # within the cache
        found = cores.each(errors_on, (data.values[:, part] for part in parts))
        row += data.outside.sum() + sum(found)
    return errors


def _refitted_errors(
    values: Array, features: FeatureMap, gamma: float, sets: Sequence[Coordinates], basis: Array
) -> list[float]:
    chart = Chart(basis, features.fitted_to(values, basis.T @ values, gamma))
    solution = fit_chart(values, chart, gamma)
    return [squared_error(solution, data) for data in sets]
