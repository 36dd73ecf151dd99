"""Control inputs: signals that act on a system from each of its snapshots to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array
from qmdask.base.display import format_count, format_runs
from qmdask.base.record import Record
from qmdask.errors import InputError, warn
from qmdask.rom.base import MARGIN, outside_box
from qmdask.rom.parameters import real_numbers
from qmdask.snapshots.finding import is_list
from qmdask.snapshots.formats.vocabulary import is_clock, is_time


@dataclass(frozen=True, eq=False)
class Inputs:
    """The (q, k) inputs of k snapshots, and their names if they came in a table. q may be 0."""

    values: Array
    names: Sequence[str] | None = None

    @classmethod
    def of_runs(cls, given: Any, runs: Sequence[Array]) -> "Inputs":
        """A user's inputs: None, those of all snapshots, or a list with those of each run."""
        k = sum(map(len, runs))
        if given is None:
            return cls(np.zeros((0, k)))
        if not (is_list(given) and len(given) == len(runs)):
            return cls._of(given, k, f"there are {format_runs(k, runs)}")
        parts: list[Inputs] = []
        for i, run in enumerate(runs):
            what = f"run {i} has {len(run)} snapshots"
            parts.append(cls._of(given[i], len(run), what, parts[0] if parts else None))
        return cls(np.hstack([part.values for part in parts]), parts[0].names)

    @classmethod
    def _of(cls, given: Any, k: int, what: str, like: "Inputs | None" = None) -> "Inputs":
        """The inputs at k times. The last may be left out, since it acts on nothing."""
        names, lengths = None, (k, k - 1)
        if isinstance(given, pd.DataFrame):
            table = given.rename(columns=str)
            names = [name for name in table if not (is_time(name) or is_clock(name))]
            names = list(like.names) if like and like.names else names
            if absent := [name for name in names if name not in table]:
                raise InputError(f"The input {absent[0]!r} is missing. Give all of {names}.")
            given = table[names].to_numpy().T
        u = np.atleast_2d(real_numbers(given, "inputs"))
        u = u.T if len(u) in lengths and u.shape[1] not in lengths else u
        if u.ndim != 2 or u.shape[1] not in lengths or not u.size:
            raise InputError(
                f"The inputs have shape {np.shape(given)}, and {what}. Give ({k},), or (q, {k}) "
                "for q inputs. To learn from several runs, give a list with those of each."
            )
        if like and len(u) != len(like):
            wanted = format_count(len(like), "input")
            raise InputError(f"Every run needs the same {wanted}, and one has {len(u)}.")
        return cls(np.pad(u, [(0, 0), (0, k - u.shape[1])], "edge"), names)

    def __len__(self) -> int:
        return len(self.values)

    def require_varying(self, runs: Sequence[Array]) -> None:
        acting = self.values[:, np.concatenate([run[:-1] for run in runs])]
        if acting.size and not (varies := np.ptp(acting, axis=1) > 0).all():
            raise InputError(
                f"The {self._label(int(np.argmin(varies)))} never changes, so its effect cannot "
                "be learnt. Leave it out, or add a run in which it has other values."
            )

    def like_these(self, given: Any, k: int) -> Array:
        """(q, k) a user's inputs for a prediction. It warns if they pass the range of these."""
        u = self._of(given, k, f"there are {k} times", self).values
        if (far := outside_box(u[:, :-1], self.values, MARGIN)).any():
            warn(
                f"{far.sum():,} of the inputs lie outside those of the training runs, such as "
                f"{u[:, np.argmax(far)].tolist()}. Unless the system is linear, the prediction may "
                "be inaccurate. Add a run with such inputs."
            )
        return u

    def table(self, columns: Array) -> Array | pd.DataFrame:
        """The inputs of some snapshots, as a user would give them."""
        values = self.values[:, columns]
        return pd.DataFrame(values.T, columns=self.names) if self.names else values

    def summary(self) -> dict[str, str]:
        return {
            self._label(i): f"{u.min():.6g} to {u.max():.6g}" for i, u in enumerate(self.values)
        }

    def to_record(self) -> Record:
        return Record({"input_names": self.names}, {"inputs": self.values}) if self else Record()

    @classmethod
    def from_record(cls, record: Record) -> "Inputs":
        values = record.arrays.get("inputs", np.zeros((0, 1)))
        return cls(values, record.attributes.get("input_names"))

    def _label(self, i: int) -> str:
        return f"input {self.names[i] if self.names else i}"
