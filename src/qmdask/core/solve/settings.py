"""The options of a solve, checked before any data is read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from qmdask.base.checks import Count, Positive, Share, checked
from qmdask.base.record import Record
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.holdout import MOST_RUN_FOLDS, Holdout
from qmdask.core.solve.named_maps import feature_map
from qmdask.core.solve.problem import Coordinates, Runner, Solution
from qmdask.errors import InputError

Gamma: TypeAlias = Literal["auto"] | float | tuple[float, ...]
MethodName = Literal["greedy", "refined", "leading", "alternating", "pod"]
HoldoutName = Literal["auto", "interleaved", "runs", "tail"]

_DEFAULT_MAX_R = 50  # W then has 1,275 columns, and each r below it costs a solve

# The options that each method uses, beside those that give r, and holdout.
OPTIONS = {
    "greedy": {"gamma", "features", "kernel", "candidates"},
    "leading": {"gamma", "features", "kernel"},
    "pod": set(),
    "alternating": {"gamma", "features", "candidates", "iterations", "convergence"},
    "refined": {"gamma", "features", "candidates", "iterations"},
}


class FeatureSearch(Protocol):
    """A search that makes the feature map from the data, such as that for a kernel."""

    def solve(
        self, training: Coordinates, holdout: Holdout, settings: "Settings", runner: Runner
    ) -> Solution:
        """The best manifold at ``settings.r``, which holds the map that was made."""

    def most_features(self, p: int, k: int) -> int:
        """The most features that it can end with on k snapshots, if the fixed map has p."""

    def restored(self, record: Record) -> FeatureMap:
        """The map of one of its solutions, from that map's record."""

    def size_advice(self) -> tuple[str, str]:
        """What makes the search large, and the option that lowers it, for an error message."""


@dataclass(frozen=True)
class Settings:
    """What to solve for. Build it with `make_settings`.

    In a fitted model, r, the features and the hold-out are those that the solve settled on.

    Attributes:
        r: the dimension, or None to search for the smallest that reaches ``tol``.
        tol: the held-out relative error to reach.
        method: a key of `OPTIONS`.
        gamma: "auto", a ridge parameter, or several to choose from.
        candidates: the paper's m, or its q̄ for alternating minimisation. None is the default.
        features: the map h. Beside a ``feature_search``, it only chooses the greedy modes.
        iterations: the budget of an iterative method. None is that method's default.
        max_r: where the search for ``tol`` gives up.
        convergence: the change at which alternating minimisation stops.
        holdout: the kind of `Holdout` that judges a fit without validation data. None in a model
            whose release did not record it.
        centered_tol: in place of ``tol``, the error to reach relative to the fluctuations.
        guard: whether the model decodes behind its `Guard`.
        feature_search: what makes the map h, if that depends on the data.
    """

    r: int | None
    tol: float | None
    method: str
    gamma: Gamma
    candidates: int | None
    features: FeatureMap
    iterations: int | None
    max_r: int | None
    convergence: float | None
    holdout: str | None
    centered_tol: float | None
    guard: bool
    feature_search: FeatureSearch | None = None

    def to_record(self) -> Record:
        """The options as JSON values, with the feature map's own record."""
        values = {name: one for name, one in vars(self).items() if name != "feature_search"}
        if self.gamma != "auto":  # JSON has no infinity
            listed = [g if math.isfinite(g) else "inf" for g in np.atleast_1d(self.gamma).tolist()]
            values["gamma"] = listed if len(listed) > 1 else listed[0]
        return Record({"settings": values}) | self.features.to_record(self.largest_r)

    @classmethod
    def from_record(cls, record: Record, features: FeatureMap) -> "Settings":
        stored = record.attributes["settings"] | {"features": features}
        if stored["gamma"] != "auto":
            stored["gamma"] = _gamma(np.array(stored["gamma"], float))
        return cls(**{one.name: stored[one.name] for one in fields(cls) if one.name in stored})

    @property
    def searches(self) -> bool:
        """Whether held-out snapshots decide anything at a given r."""
        fixed = isinstance(self.gamma, float) and self.feature_search is None
        return self.method == "refined" or not fixed

    def most_features(self, r: int, k: int) -> int:
        """The largest p that a solve on k snapshots can end with."""
        p = self.features.size(r)
        return self.feature_search.most_features(p, k) if self.feature_search else p

    def at(self, r: int) -> "Settings":
        """The same settings, with r in place of a tolerance."""
        return replace(self, r=r, tol=None, centered_tol=None, max_r=None)

    def check_holdout(self, has_validation: bool) -> None:
        if has_validation and self.holdout != "auto":
            raise InputError(
                f"holdout={self.holdout!r} holds out training snapshots, but the validation "
                "snapshots judge this fit. Leave out one of holdout= and validation=."
            )

    @property
    def largest_r(self) -> int:
        """r, or the limit of the search for ``tol``."""
        return self.r or self.max_r or _DEFAULT_MAX_R

    @property
    def modes_needed(self) -> int:
        """How many leading modes must be known one by one. A tolerance counts on a small p."""
        r = self.largest_r
        return self.candidates_for(r) + r + (self.features.size(r) if self.r else 0)

    def candidates_for(self, r: int) -> int:
        """m at dimension r. The default for alternating minimisation is q̄ = p."""
        if self.candidates is not None:
            return self.candidates
        return self.features.size(r) if self.method == "alternating" else 10 * r


@checked
def make_settings(
    *,
    r: Count | None = None,
    tol: Share | None = None,
    centered_tol: Share | None = None,
    max_r: Count | None = None,
    method: MethodName = "greedy",
    gamma: Any = "auto",
    candidates: Count | None = None,
    features: Any = "quadratic",
    iterations: Count | None = None,
    convergence: Positive | None = None,
    holdout: HoldoutName = "auto",
    guard: bool = True,
) -> Settings:
    """Check a user's options, and raise `InputError` for the first that is not usable."""
    if sum(size is not None for size in (r, tol, centered_tol)) != 1:
        raise InputError(
            "Give exactly one of r, the dimension, tol, the relative error to reach, and "
            "centered_tol, that error relative to the fluctuations."
        )
    if max_r is not None and r is not None:
        raise InputError("max_r limits the search for tol. Leave it out when you give r.")

    ridge, mapping = _gamma(gamma), feature_map(features)
    given = {
        "gamma": ridge not in ("auto", math.inf),
        "features": mapping.name not in ("quadratic", "none"),
        "candidates": candidates is not None,
        "iterations": iterations is not None,
        "convergence": convergence is not None,
    }
    for option, is_given in given.items():
        if is_given and option not in OPTIONS[method]:
            users = ", ".join(repr(name) for name, used in OPTIONS.items() if option in used)
            raise InputError(
                f"method={method!r} does not use {option}. Leave it out, or use one of {users}."
            )

    if method == "pod":
        ridge, mapping = math.inf, feature_map("none")
    settings = Settings(
        r, tol, method, ridge, candidates, mapping, iterations, max_r, convergence, holdout,
        centered_tol, guard,
    )  # fmt: skip
    for size in (1, settings.largest_r):
        settings.features.size(size)  # tries a user's map
    return settings


def _gamma(value: object) -> Gamma:
    if isinstance(value, str) and value == "auto":
        return "auto"
    if isinstance(value, np.ndarray):
        value = value.tolist()
    items = value if isinstance(value, Sequence) and not isinstance(value, bytes) else [value]
    numbers = [float(x) if isinstance(x, Real) and not isinstance(x, bool) else -1.0 for x in items]
    if not numbers or not all(number >= 0 for number in numbers):
        raise InputError(
            "gamma must be 'auto', a number of at least 0, or a list of such numbers to choose "
            f"from, not {value!r}."
        )
    choices = tuple(sorted(set(numbers)))
    return choices if len(choices) > 1 else choices[0]


def working_bytes(settings: Settings, rank: int, k: int) -> int:
    """An estimate of a solve's peak memory, for (rank, k) coordinates, these included."""
    r = min(settings.largest_r, rank)
    p = settings.most_features(r, k)
    temporaries = min(2**24, 8 * k * rank)
    copies = 3 + MOST_RUN_FOLDS  # the coordinates, each fold's, and two while folds are made
    floats = copies * k * rank + 4 * (k + p) * p + 4 * rank * (rank + p) + temporaries
    if settings.method in ("greedy", "refined"):
        added = settings.features.size(r) - (settings.features.size(r - 1) if r > 1 else 0)
        floats += min(settings.candidates_for(r) + r, rank) * added * (added + rank)
    return 8 * floats
