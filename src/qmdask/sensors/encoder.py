"""The encoder of a model with sensors: from their readings to coordinates, even with gaps."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmdask.base.arrays import Array, real_rows
from qmdask.base.record import EXTENDED_FORMAT, FORMAT, Record
from qmdask.core.model.encoder import Encoded, Encoder
from qmdask.core.passes.comparison import Comparison
from qmdask.core.solve.features import FeatureMap
from qmdask.core.solve.gauss_newton import EncoderName
from qmdask.core.solve.problem import HERE, Decoder, Distances
from qmdask.errors import InputError, warn
from qmdask.kernel.regression import best_interpolation

_MOST_ADDED = 0.5  # of the fluctuations: if failed sensors add more error, the field says little
_ABSURD = 1e12  # times the largest reading in training, which only a fill value reaches


@dataclass(frozen=True)
class SensorEncoder(Encoder):
    """z = E·(readings − mean) for m sensors.

    Complex readings count as their real parts, and then their imaginary parts.

    Attributes:
        rows: (m,) the rows of a snapshot that the sensors read.
        mean, noise: (m,) the origin there, and the standard deviation of a reading.
        matrix: E, (r, m).
        examples: some training snapshots' readings less the mean, with noise.
        triangle: R of [V, W] in the model's norm.
        gappy_size: (1,) the size of the best gappy POD, which the model's summary compares with.
    """

    rows: Array
    mean: Array
    noise: Array
    matrix: Array
    examples: Array
    triangle: Array
    gappy_size: Array

    advice = (
        "Check the readings' units and order, and that noise= is as large as their noise. If they "
        "are right, fit again with snapshots like these."
    )

    def to_record(self) -> Record:
        names = {"matrix": "sensor_encoder", "gappy_size": "history_gappy_size"}
        arrays = {names.get(name, f"sensor_{name}"): one for name, one in vars(self).items()}
        return Record({FORMAT: EXTENDED_FORMAT}, arrays)

    @classmethod
    def from_record(cls, record: Record) -> "SensorEncoder":
        arrays = record.under("sensor_")
        return cls(matrix=arrays.pop("encoder"), gappy_size=record["history_gappy_size"], **arrays)

    def encode(
        self, data: Comparison, gram: Array, features: FeatureMap, method: EncoderName, **stop: Any
    ) -> Encoded:
        """The coordinates that the sensors' readings of the data give."""
        require_linear(method)
        z = self.encode_readings(data.snapshots.read_rows(self.rows), features)
        return Encoded(z, z, np.zeros(z.shape[1]))

    def as_lifted(self, z: Array, gram: Array, products: Array) -> Array:
        return z  # readings do not pass through V, so the lift's round-off cannot move them

    def rows_of_matrix(self, span: slice, model: Mapping[str, Array], gram: Array) -> Array:
        real, imaginary = np.split(self.matrix.T, [len(self.rows)])
        own, out = real - 1j * imaginary if imaginary.size else real, np.zeros_like(model["basis"])
        inside = (span.start <= self.rows) & (self.rows < span.stop)
        out[self.rows[inside] - span.start] = own[inside]
        return out

    def exported(self) -> dict[str, Array]:
        return {"sensor_rows": self.rows}

    def encode_readings(self, readings: Array, features: FeatureMap) -> Array:
        """(r, k) coordinates of (m, k) readings. NaN marks a sensor that has failed."""
        if readings.dtype.kind not in "biuf" + self.mean.dtype.kind or np.isinf(readings).any():
            kind = "numbers" if self.mean.dtype.kind == "c" else "real numbers"
            raise InputError(f"Readings must be finite {kind}, or NaN where a sensor has failed.")
        self._refuse_fill_values(readings)
        failed, centred = np.isnan(readings), self.centred(readings)
        z, worst = self.matrix @ centred, 0.0
        if not failed.any():
            return z
        for pattern in np.unique(failed[:, failed.any(axis=0)], axis=1).T:
            columns = np.flatnonzero((failed == pattern[:, None]).all(axis=0))
            alive = np.tile(~pattern, len(centred) // len(pattern))
            z[:, columns], added = self._with_failures(centred[:, columns], alive, features)
            if not added < _MOST_ADDED:
                raise InputError(
                    f"In snapshot {columns[0]} the sensors {np.flatnonzero(pattern).tolist()} read "
                    "NaN, and the others cannot make up for them. Leave that snapshot out."
                )
            worst = max(worst, added)
        warn(
            f"The sensors {np.flatnonzero(failed.any(axis=1)).tolist()} read NaN in "
            f"{failed.any(axis=0).sum():,} of {z.shape[1]:,} snapshots. The others are used there, "
            f"which adds an error of about {worst:.1e} of the fluctuations. For a sensor that has "
            "failed for good, fit again with the other rows."
        )
        return z

    def _refuse_fill_values(self, readings: Array) -> None:
        """Refuse a mark for a missing value, such as 1e30, whose features could overflow."""
        size = np.abs(self.mean).max() + np.abs(self.examples).max()
        if (filled := np.abs(readings) > _ABSURD * size).any():
            column, sensor = np.argwhere(filled.T)[0]
            raise InputError(
                f"In snapshot {column}, sensor {sensor} reads {readings[sensor, column]:.6g}, "
                "which cannot be a measurement. Give NaN where a sensor has failed."
            )

    def centred(self, readings: Array) -> Array:
        return real_rows(readings - self.mean[:, None])

    def _with_failures(
        self, centred: Array, alive: Array, features: FeatureMap
    ) -> tuple[Array, float]:
        """z from the readings that are ``alive``, by a regression on the examples.

        Also returns the error that this adds, relative to the fluctuations, by leave-one-out.
        """
        z = self.matrix @ self.examples
        decoder = Decoder(self.triangle[:, : len(z)], self.triangle[:, len(z) :], features)
        alive = alive & (np.ptp(self.examples, axis=1) > 0)
        if not alive.any():
            return np.zeros((len(z), centred.shape[1])), 1.0
        none = np.zeros(z.shape[1])
        targets = -decoder.residual(none, z)  # the examples as the model decodes them
        distances = Distances(decoder, targets, none, none)
        regression, left_out = best_interpolation(self.examples[alive], z, distances, HERE)
        squared = distances.squared(left_out, np.arange(len(none))) / len(none)
        return regression(centred[alive]), float(np.sqrt(squared / targets.var(axis=1).sum()))


def require_linear(encoder: str) -> None:
    if encoder != "linear":
        raise InputError(f"Sensors have the linear encoder alone, not {encoder!r}. Leave it out.")
