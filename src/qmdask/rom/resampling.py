"""The coordinates of runs at other times than their own. The fields are never resampled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from qmdask.base.arrays import Array, squares
from qmdask.core.solve.problem import Distances
from qmdask.errors import InputError
from qmdask.rom.clock import nearest, slack_of, usual_wait

_DOUBTFUL = 0.2  # of the size of z: two splines that differ by more cannot bridge a gap
_UNEVEN = 10.0  # a wait so many times longer than both beside it is a gap, and shorter a repeat


@dataclass(frozen=True)
class Encoded:
    """The (r, k) coordinates of snapshots, their (k,) times, and the means to judge others."""

    z: Array
    clock: Array
    distances: Distances

    def at(
        self, pieces: Sequence[Array], times: Sequence[Array], name_of: Callable[[int], str]
    ) -> tuple["Encoded", Array]:
        """Each piece's snapshots at other times, one after another. Also which pieces were moved.

        A cubic spline gives z, and its distance from a quintic one counts as an error of the model.
        What the decoder leaves of a new snapshot is taken from the nearest old one.

        Args:
            pieces: the columns of runs, or of parts of them.
            name_of: names the run of a column, for the error that a gap is too wide.
        """
        near = [nearest(self.clock, *pair) for pair in zip(pieces, times, strict=True)]
        columns, clock = np.concatenate(near), np.concatenate(times)
        waits = np.diff(self.clock)
        slack = slack_of(self.clock, usual_wait(waits[waits > 0]))
        parts = np.split(np.arange(len(clock)), np.cumsum([len(one) for one in times])[:-1])
        is_off = np.abs(self.clock[columns] - clock) > slack
        moved, z = np.array([is_off[part].any() for part in parts]), self.z[:, columns]
        moved &= [len(piece) > 1 for piece in pieces]
        check, size = z.copy(), np.sqrt(self.z.var(axis=1).sum())
        for i in np.flatnonzero(moved).tolist():
            splines = self._splines(pieces[i], times[i], slack, size, name_of)
            z[:, parts[i]], check[:, parts[i]] = splines

        old = self.distances
        new = Distances(
            old.decoder, *(one[..., columns] for one in (old.targets, old.outside, old.energy))
        )
        if moved.any():
            residual, zeros = old.decoder.residual, np.zeros_like(new.targets)
            decoded = -residual(zeros, z)
            targets = decoded + residual(new.targets, self.z[:, columns])
            outside = new.outside + squares(residual(decoded, check).T)
            new = replace(new, targets=targets, outside=outside)
        return Encoded(z, clock, new), moved

    def _splines(
        self, piece: Array, times: Array, slack: float, size: float, name_of: Callable[[int], str]
    ) -> tuple[Array, Array]:
        """z at these times by a spline, and by one of another degree."""
        knots = piece[np.unique(self.clock[piece], return_index=True)[1]]
        waits = np.diff(self.clock[knots])
        knots = knots[np.append(~(_UNEVEN * waits < _beside(waits, np.fmin)), True)]
        own = self.clock[knots]
        degrees = (3, 5) if len(own) > 5 else (3, 1) if len(own) > 3 else (min(len(own) - 1, 1), 0)
        z, check = (make_interp_spline(own, self.z[:, knots], k, axis=1)(times) for k in degrees)

        waits = np.diff(own)
        gaps = np.searchsorted(own[1:-1], times)
        is_inside = np.abs(own[nearest(own, np.arange(len(own)), times)] - times) > slack
        is_wide = np.append(waits > _UNEVEN * _beside(waits, np.fmax), False)[gaps] & is_inside
        if (is_wide := is_wide | (squares((z - check).T) > (_DOUBTFUL * size) ** 2)).any():
            start, end = own[gaps[np.argmax(is_wide)] + np.arange(2)]
            raise InputError(
                f"{name_of(piece[0])} has no snapshot between the times {start:.6g} and {end:.6g}, "
                "which is too wide a gap to bridge. Cut the run off there, or write it more often. "
                "If all its steps are that long, thin the other runs to them, or leave it out."
            )
        return z, check


def _beside(waits: Array, choose: np.ufunc) -> Array:
    """For each wait, one of the two beside it. It is NaN if there is none."""
    padded = np.pad(waits, 1, constant_values=np.nan)
    return choose(padded[:-2], padded[2:])
