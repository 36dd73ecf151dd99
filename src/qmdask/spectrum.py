"""A finished decomposition, and what can be learnt from it without reading the data again."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from qmdask import wiring
from qmdask.base.arrays import Array
from qmdask.base.checks import Count, check, checked
from qmdask.base.display import Tabular, format_values
from qmdask.base.location import Location, PathLike, StorageOptions
from qmdask.base.progress import showing
from qmdask.core.job.decomposition import Decomposition
from qmdask.core.job.inputs import DecompositionOptions, Inputs
from qmdask.core.job.plan import require_memory_for_solve
from qmdask.core.job.solving import runner_for
from qmdask.core.model import saving
from qmdask.core.passes.modes import Modes
from qmdask.core.solve import diagnostics
from qmdask.core.solve.gauss_newton import EncoderName
from qmdask.core.solve.problem import Solution
from qmdask.core.solve.settings import OPTIONS, HoldoutName, MethodName, Settings, working_bytes
from qmdask.core.solve.solve import solve
from qmdask.core.solve.sweep import Outcome, sweep
from qmdask.errors import InputError
from qmdask.snapshots import Snapshots, open_like
from qmdask.storage.groups import current_group, read_record

_Training = tuple[type[Inputs], Snapshots]  # the training data, with the kind of inputs that it is


class Spectrum(Tabular):
    """The singular values and small coordinates of snapshots. `qmdask.decompose` makes one.

    Its errors are relative, in the norm that ``scale=`` and ``inner_product=`` define, and
    include what a randomized SVD or a stream discarded.
    """

    def __init__(self, decomposition: Decomposition, data: _Training | None) -> None:
        self._decomposition, self._modes, self._data = decomposition, decomposition.modes, data

    @property
    def singular_values(self) -> Array:
        """(ρ,) the singular values of the centred training data, down to round-off."""
        return self._modes.singular_values.copy()

    @property
    def discarded_energy(self) -> float:
        """The share of the centred training data's squared norm that lies outside the modes."""
        return self._modes.discarded_energy

    def lower_bound(self, r: int, *, features: Any = "quadratic") -> float:
        """The least training error of any manifold of dimension r: the paper's Proposition 1."""
        settings = wiring.solve_settings(r=r, features=features)
        r, training = settings.largest_r, self._modes.training
        return diagnostics.lower_bound(training, r, settings.most_features(r, len(training.energy)))

    def correlation(self, r: int, **options: Any) -> Array:
        """(ρ − r, p) the correlation of the modes outside the basis with the features.

        It is the matrix of the paper's Section 4.2. ``options`` are as in `objective`.
        """
        solution = self._solve(wiring.solve_settings(r=r, **options))
        return diagnostics.correlation(solution, self._modes.training)

    def objective(self, r: int, **options: Any) -> Array:
        """‖residual‖² + γ‖W‖² after each greedy step, or each iteration of an iterative method.

        ``options`` are those of `qmdask.fit` from ``method`` to ``holdout``.
        """
        settings = wiring.solve_settings(r=r, **options)
        if settings.feature_search:
            raise InputError("A kernel is fitted in one step. Leave out features=.")
        if (objective := self._solve(settings).notes.objective) is None:
            raise InputError(f"method={settings.method!r} takes no steps. Try method='greedy'.")
        return objective

    @checked
    def errors(
        self,
        r: int | Sequence[int],
        *,
        method: MethodName | Sequence[MethodName] = "greedy",
        gamma: Any = "auto",
        candidates: int | Sequence[int] | None = None,
        encoder: EncoderName | Sequence[EncoderName] = "linear",
        features: Any = "quadratic",
        kernel: dict[str, Any] | None = None,
        iterations: Count | None = None,
        holdout: HoldoutName = "auto",
        guard: bool = True,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Training and held-out errors for every combination of the options.

        Each of ``r`` to ``encoder`` is a value or a list of values. A method ignores the options
        that it does not use.

        Returns:
            A table with a row for each solve, and the columns method, r, gamma (the value used),
            candidates, encoder, training_error, validation_error, held_out_error and seconds. The
            held-out error is the validation error, or else that of the snapshots of ``holdout``.

        Raises:
            InputError: an option is not usable, or an r is above the data's rank.
        """
        cases: dict[EncoderName, list[Settings]] = {}
        choices = map(_listed, (method, gamma, candidates, r, encoder))
        for name, g, m, size, chosen in product(*choices):
            given = {"gamma": g, "candidates": m, "features": features, "iterations": iterations}
            given["kernel"] = kernel
            used = {option: given[option] for option in given if option in OPTIONS.get(name, ())}
            settings = wiring.solve_settings(
                r=size, method=name, holdout=holdout, guard=guard, **used
            )
            settings.check_holdout(self._modes.validation is not None)
            listed = cases.setdefault(check("encoder=", chosen, EncoderName), [])
            if settings not in listed:
                listed.append(settings)

        table = []
        for chosen, listed in cases.items():
            largest = max(listed, key=self._working_bytes)
            require_memory_for_solve(self._working_bytes(largest), largest)
            modes = self._modes_for(listed)
            with showing(progress), runner_for(modes, largest) as runner:
                found = sweep(modes.training, modes.validation, listed, chosen, runner)
            table += [_row(*case, chosen) for case in zip(listed, found, strict=True)]
        return pd.DataFrame(table)

    @checked
    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write a Zarr store, which holds the small matrices and not the data.

        Raises:
            StoreError: the path is in the way, or cannot be written.
        """
        record = self._decomposition.to_record()
        saving.save(Location.of(path, storage_options), "spectrum", record, overwrite)

    @classmethod
    @checked
    def load(
        cls, path: PathLike, *, data: Any = None, storage_options: StorageOptions = None
    ) -> "Spectrum":
        """Open a saved Spectrum. To `qmdask.fit` from it, pass its training ``data`` too.

        Raises:
            StoreError: the path holds no finished Spectrum, or it is damaged.
            InputError: ``data`` is not of the size that was decomposed.
        """
        record, _ = read_record(current_group(Location.of(path, storage_options), "spectrum"))
        decomposition = Decomposition.from_record(record)
        if data is None:
            return cls(decomposition, None)
        kind, snapshots = wiring.inputs_kind(data, storage_options)
        if kind is Inputs:
            snapshots, _ = open_like(data, decomposition.layout, storage_options=storage_options)
        if len(snapshots.timeline) != (k := decomposition.provenance.snapshots):
            raise InputError(
                f"data= has {len(snapshots.timeline)} snapshots, and the Spectrum was made from "
                f"{k}. Pass its training data."
            )
        return cls(decomposition, (kind, snapshots))

    def _working_bytes(self, settings: Settings) -> int:
        return working_bytes(settings, *self._modes.training.values.shape)

    def _solve(self, settings: Settings) -> Solution:
        settings.check_holdout(self._modes.validation is not None)
        require_memory_for_solve(self._working_bytes(settings), settings)
        modes = self._modes_for([settings])
        with runner_for(modes, settings) as runner:
            return solve(modes.training, modes.validation, settings, runner)

    def _modes_for(self, listed: Sequence[Settings]) -> Modes:
        """The modes with the longest tail that all these solves allow."""
        each = map(self._decomposition.modes_for, listed)
        return max(each, key=lambda modes: modes.training.leading or np.inf)

    def _table(self) -> tuple[str, dict[str, object]]:
        provenance, layout = self._decomposition.provenance, self._decomposition.layout
        timeline = self._modes.training.timeline
        return "Spectrum", {
            "source": provenance.source,
            "shape": f"{layout.size:,} × {provenance.snapshots:,}",
            **({"runs": len(timeline.run_starts)} if timeline else {}),
            "validation snapshots": provenance.validation_snapshots,
            "svd": provenance.svd,
            "rank": len(self._modes.singular_values),
            "singular values": format_values(self._modes.singular_values),
            "discarded energy": f"{self.discarded_energy:.2g}",
        }


def open_training(
    data: Any, options: DecompositionOptions, storage_options: StorageOptions
) -> tuple[Inputs, Decomposition | None]:
    """The inputs of a fit, and their decomposition if ``data`` is a Spectrum."""
    if not isinstance(data, Spectrum):
        kind, data = wiring.inputs_kind(data, storage_options)
        return kind.open(data, options, storage_options), None
    centring = data._decomposition.centring
    own = {"scale": centring.scales, "inner_product": centring.inner_product}
    absent = {name for name, one in own.items() if one is None and getattr(options, name) is None}
    if given := [name for name in options.given() if name not in absent]:
        raise InputError(
            f"{given[0]}= was settled when the Spectrum was made. Pass it to decompose, not to fit."
        )
    if data._data is None:
        raise InputError(
            "A fit reads the training data once more, and this Spectrum was loaded without it. "
            "Use Spectrum.load(path, data=...)."
        )
    (kind, train), known = data._data, data._decomposition
    return kind(train, None, centring, replace(options, scale=None)), known


def _listed(value: Any) -> list[Any]:
    return list(value) if np.ndim(value) or isinstance(value, range) else [value]


def _row(settings: Settings, outcome: Outcome, encoder: str) -> dict[str, Any]:
    uses_candidates = "candidates" in OPTIONS[settings.method]
    candidates = settings.candidates_for(outcome.r) if uses_candidates else np.nan
    chosen = {"r": outcome.r, "gamma": outcome.gamma, "candidates": candidates, "encoder": encoder}
    return {"method": settings.method, **chosen, **vars(outcome)}
