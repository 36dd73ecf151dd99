"""Many solves on the same coordinates, which share their greedy selection where they can."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from qmdask.base.arrays import batches
from qmdask.core.solve.diagnostics import relative_error
from qmdask.core.solve.gauss_newton import EncoderName
from qmdask.core.solve.greedy import greedy_steps
from qmdask.core.solve.holdout import Holdout
from qmdask.core.solve.judging import finished, fit_like
from qmdask.core.solve.methods import check_rank, from_steps, run_method
from qmdask.core.solve.problem import HERE, Coordinates, Runner, Solution
from qmdask.core.solve.scoring import squared_error
from qmdask.core.solve.settings import Settings


@dataclass(frozen=True)
class Outcome:
    """How one solve of a sweep went.

    Attributes:
        r: the dimension.
        gamma: the γ that was used.
        training_error: relative, as is ``validation_error``, which is NaN without such data.
        held_out_error: that of the validation data or else of held-out snapshots; NaN without any.
        seconds: how long the solve takes on its own, without measuring the errors.
    """

    r: int
    gamma: float
    training_error: float
    validation_error: float
    held_out_error: float
    seconds: float


def sweep(
    training: Coordinates,
    validation: Coordinates | None,
    settings_list: Sequence[Settings],
    encoder: EncoderName,
    runner: Runner,
) -> list[Outcome]:
    """One outcome for each of the settings, in their order. All must ask for the same hold-out.

    Greedy solves that differ only in r, with γ and the number of candidates fixed, share one
    selection. Their seconds are those of its first r steps, plus the fit of the weights.
    """
    groups: list[list[int]] = []
    for place, settings in enumerate(settings_list):
        check_rank(settings.r or 1, training)
        for group in groups:
            if _share_selection(settings_list[group[0]], settings):
                group.append(place)
                break
        else:
            groups.append([place])

    holdout = Holdout.of(training, validation, settings_list[0].holdout)
    run = partial(_run_group, training, validation, holdout, encoder)
    outcomes: dict[int, Outcome] = {}
    runner.report("sweeping", 0, len(settings_list))
    for part in batches(len(groups), 1, 16):  # in rounds, to have progress to report
        results = runner.map(run, [[settings_list[i] for i in group] for group in groups[part]])
        for group, result in zip(groups[part], results, strict=True):
            outcomes.update(zip(group, result, strict=True))
        runner.report("sweeping", len(outcomes), len(settings_list))
    return [outcomes[place] for place in range(len(settings_list))]


def _share_selection(a: Settings, b: Settings) -> bool:
    fixed = a.method == "greedy" and not a.searches and a.candidates is not None
    return fixed and a.r is not None and replace(a, r=b.r) == b


def _run_group(
    training: Coordinates,
    held: Coordinates | None,
    holdout: Holdout,
    encoder: EncoderName,
    group: list[Settings],
) -> list[Outcome]:
    def outcome(solution: Solution, started: float) -> Outcome:
        seconds = time.perf_counter() - started
        usable = holdout.with_rank(solution.r)
        solution = finished(solution, training, usable, first, HERE)
        error = partial(relative_error, solution, encoder=encoder)
        judged = error(held) if held else math.nan
        held_out = judged if held else _held_out_error(solution, usable, encoder)
        return Outcome(solution.r, solution.gamma, error(training), judged, held_out, seconds)

    first, started = group[0], time.perf_counter()
    if len(group) == 1:
        return [
            outcome(run_method(training, holdout.with_rank(first.largest_r), first, HERE), started)
        ]

    assert isinstance(first.gamma, float)
    r = max(settings.largest_r for settings in group)
    steps, elapsed = [], []
    candidates = first.candidates_for(r)
    values = training.for_selection(first.at(r).modes_needed)
    for step in greedy_steps(values, r, first.features, first.gamma, candidates):
        steps.append(step)
        elapsed.append(time.perf_counter() - started)
    outcomes = []
    for settings in group:
        started = time.perf_counter() - elapsed[settings.largest_r - 1]
        solution = from_steps(training, steps[: settings.r], settings, first.gamma)
        outcomes.append(outcome(solution, started))
    return outcomes


def _held_out_error(solution: Solution, holdout: Holdout, encoder: EncoderName) -> float:
    """The error that `fit` would report, or that of the same fits under another encoder."""
    if not holdout.folds:
        return math.nan
    if encoder == "linear":
        assert solution.held_out_error is not None
        return solution.held_out_error
    squared = sum(
        squared_error(fit_like(solution, fold, chart), fold.held, encoder)
        for fold, chart in zip(holdout.folds, solution.in_folds, strict=True)
    )
    return float(holdout.relative(squared))
