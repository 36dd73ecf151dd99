"""``features="kernel"`` and ``"auto"``: the basis, kernel and γ that held-out snapshots favour."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, cast, get_args, get_type_hints

import numpy as np

from qmdask.base.arrays import Array
from qmdask.base.checks import check
from qmdask.base.record import Record
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.full_quadratic import FULL_QUADRATIC
from qmdask.core.solve.history import Notes
from qmdask.core.solve.holdout import Holdout, plainest
from qmdask.core.solve.methods import run_method
from qmdask.core.solve.named_maps import stored_map
from qmdask.core.solve.problem import Chart, Coordinates, Runner, Solution, mode_basis
from qmdask.core.solve.ridge import fit_chart
from qmdask.core.solve.scoring import errors_by_gamma, errors_of
from qmdask.core.solve.settings import OPTIONS, Settings
from qmdask.core.solve.tuning import GammaSearch
from qmdask.errors import InputError
from qmdask.kernel.features import MOST_CENTRES, Function, Kernel, KernelMap, Scaling

_GAMMAS = np.append(np.inf, 10.0 ** np.arange(2, -25, -1))  # beside κ(z, z) = 1
_WIDTHS = (0.5, 2.0, 0.125, 8.0)  # in median distances, two octaves apart
_FINALISTS = 2  # kernels of the first round whose widths are refined
_MOST_ADDED = 120  # quadratic features that the search may add to a kernel's
_ROUND_OFF = 1e-13  # relative errors that differ by less are the same
_InFolds = dict[tuple[int, ...], list[Array]]  # a set of modes, and its like in each fold


@dataclass(frozen=True)
class KernelSearch:
    """The `FeatureSearch` for a kernel.

    Attributes:
        given: what the user has fixed of the kernel.
        or_quadratic: keep the plainest of the two quadratic maps and the kernel that does as well.
    """

    given: Kernel
    or_quadratic: bool

    def solve(
        self, training: Coordinates, holdout: Holdout, settings: Settings, runner: Runner
    ) -> Solution:
        """A kernel on the leading modes, or on those that the method gives the quadratic map."""
        bases, quadratic = [np.arange(settings.largest_r)], None
        plain = replace(settings, gamma="auto", feature_search=None)
        if settings.method == "greedy" or self.or_quadratic:
            quadratic = run_method(training, holdout, plain, runner)
            assert quadratic.indices is not None
            bases.append(quadratic.indices)
        kernel = _best_kernel(training, holdout, bases, settings, self.given, runner)
        if quadratic is None or not self.or_quadratic:
            return kernel
        full = run_method(training, holdout, replace(plain, features=FULL_QUADRATIC), runner)
        if not holdout.folds:
            return quadratic
        errors = np.array([one.held_out_error for one in (quadratic, full, kernel)])
        winner = (quadratic, full, kernel)[plainest(errors + _ROUND_OFF * np.arange(3))]
        notes = Notes(features_error=errors[::2], held_out_full_quadratic_error=errors[1:2])
        return winner.noting(notes)

    def most_features(self, p: int, k: int) -> int:
        added = p <= _MOST_ADDED if self.given.quadratic is None else self.given.quadratic
        return max(min(self.given.centres, k) + added * p, self.or_quadratic * p)

    def restored(self, record: Record) -> FeatureMap:
        return KernelMap.from_record(record) if record.under("kernel_") else stored_map(record)

    def size_advice(self) -> tuple[str, str]:
        return f"{self.given.centres:,} centres", "the centres in kernel="


def with_kernel(settings: Settings, features: Any, given: Any) -> Settings:
    """The quadratic map's settings, with the search that ``features=`` and ``kernel=`` ask for."""
    if not (isinstance(features, str) and features in ("kernel", "auto")):
        raise InputError("kernel= is for features='kernel' and features='auto'. Add either.")
    if "kernel" not in OPTIONS[settings.method]:
        raise InputError(
            f"method={settings.method!r} cannot use a kernel, which features={features!r} asks "
            "for. Use method='greedy' or method='leading', or leave out features=."
        )
    if features == "auto" and settings.gamma != "auto":
        raise InputError(
            "features='auto' compares maps whose gamma has different units. Leave out gamma=, "
            "or choose features='kernel' or features='quadratic'."
        )
    kinds = get_type_hints(Kernel, include_extras=True)
    if not isinstance(given, Mapping | None) or set(given or ()) - set(kinds):
        raise InputError(f"kernel= takes a dict with any of {', '.join(kinds)}, not {given!r}.")
    fixed = {name: one for name, one in (given or {}).items() if one is not None}
    fixed = {name: check(f"The kernel's {name}", one, kinds[name]) for name, one in fixed.items()}
    return replace(settings, feature_search=KernelSearch(Kernel(**fixed), features == "auto"))


@dataclass(frozen=True)
class _Candidate:
    modes: tuple[int, ...]
    kernel: Kernel

    def but(self, **choices: Any) -> "_Candidate":
        return replace(self, kernel=replace(self.kernel, **choices))


def _best_kernel(
    training: Coordinates,
    holdout: Holdout,
    bases: Sequence[Array],
    settings: Settings,
    given: Kernel,
    runner: Runner,
) -> Solution:
    """The best kernel on any of several sets of modes.

    Every kind of kernel is tried at widths two octaves apart. The best ones are then tried at
    nearer widths, and together with the quadratic features. One SVD prices every γ for each.
    """
    values = training.values
    grid = _GAMMAS if settings.gamma == "auto" else np.sort(np.atleast_1d(settings.gamma))[::-1]
    sets = list({frozenset(modes): tuple(modes.tolist()) for modes in reversed(bases)}.values())
    in_folds = {modes: [fold.like(values, modes) for fold in holdout.folds] for modes in sets}
    sample = holdout.thinned(4 * max(given.centres, MOST_CENTRES))
    price = partial(_price, sample, in_folds, grid)
    tried: dict[_Candidate, GammaSearch] = {}

    def best_after(step: int, candidates: Sequence[_Candidate]) -> list[_Candidate]:
        runner.report("choosing the kernel", step, 3)
        new = [one for one in dict.fromkeys(candidates) if one not in tried]
        tried.update(zip(new, runner.map(price, new), strict=True))
        return sorted(tried, key=lambda one: sample.score(tried[one].errors))

    def around(one: _Candidate, *factors: float) -> list[_Candidate]:
        width = one.kernel.width or 1.0
        return [one] if given.width else [one.but(width=width * factor) for factor in factors]

    first = product(
        sorted(sets),
        [given.function] if given.function else get_args(Function),
        [given.width] if given.width else _WIDTHS,
        [given.scaling] if given.scaling else get_args(Scaling),
    )
    plain = replace(given, quadratic=bool(given.quadratic))
    tries = [_Candidate(v, replace(plain, function=f, width=w, scaling=s)) for v, f, w, s in first]
    ranked = best_after(0, tries)
    second = [near for one in ranked[:_FINALISTS] for near in around(one, 0.5, 2)]
    if given.quadratic is None and settings.features.size(settings.largest_r) <= _MOST_ADDED:
        second += [near.but(quadratic=True) for near in around(ranked[0], 0.5, 1, 2)]
    winner = best_after(2, around(best_after(1, second)[0], 2**-0.5, 2**0.5))[0]
    runner.report("choosing the kernel", 3, 3)

    modes, search = np.array(winner.modes), tried[winner]
    features = winner.kernel.fitted(values[modes], search.gamma)
    charts = _charts(sample, in_folds[winner.modes], features.settled)
    features = replace(features, slack=max(features.slack, _usually_unexplained(sample, charts)))
    chart = Chart(mode_basis(values, modes), features)
    solution = replace(fit_chart(values, chart, search.gamma), indices=modes)
    error = search.error
    if holdout.is_validation:
        error = float(holdout.relative(errors_of(holdout.folds[0], solution)))
    notes = Notes() if isinstance(settings.gamma, float) else search.notes
    return solution.noting(notes).judged(error, charts)


def _price(holdout: Holdout, in_folds: _InFolds, grid: Array, candidate: _Candidate) -> GammaSearch:
    charts = _charts(holdout, in_folds[candidate.modes], candidate.kernel)
    return GammaSearch.of(holdout, grid, errors_by_gamma(holdout, charts, grid))


def _charts(holdout: Holdout, in_folds: Sequence[Array], kernel: Kernel) -> list[Chart]:
    """The kernel on each fold's own modes."""
    pairs = zip((fold.training.values for fold in holdout.folds), in_folds, strict=True)
    return [Chart(mode_basis(values, own), kernel.fitted(values[own])) for values, own in pairs]


def _usually_unexplained(holdout: Holdout, charts: Sequence[Chart]) -> float:
    """What the kernel leaves unexplained of four in five held-out snapshots: novelty's unit."""
    parts = []
    for fold, chart in zip(holdout.folds, charts, strict=True):
        features = cast(KernelMap, chart.features)
        parts.append(features.unexplained(features.values(fold.held.values[chart.modes])))
    return float(np.quantile(np.hstack(parts), 0.8)) if parts else 0.0
