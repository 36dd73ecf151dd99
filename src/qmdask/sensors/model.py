"""A model whose coordinates come from the readings of a few sensors."""

from numbers import Number
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from qmdask.base.arrays import Array
from qmdask.base.checks import Natural, NonNegative, checked
from qmdask.base.display import format_count
from qmdask.base.location import PathLike
from qmdask.base.progress import showing
from qmdask.core.model.summary import summary
from qmdask.core.solve.gauss_newton import EncoderName
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.sensors.encoder import SensorEncoder, require_linear
from qmdask.sensors.readings import from_pandas, warn_of_odd_readings
from qmdask.sensors.sites import describe_rows
from qmdask.snapshots import open_like


class Sensors(QuadraticManifold):
    """Sensors, and the fields that their readings give. `fit_sensors` and `load` make one.

    A `Sensors` decodes, writes and saves as any model does. Its errors on snapshots are those of
    fields from their readings alone. Where a linear map does best, ``r`` is that map's size.
    """

    @property
    def rows(self) -> Array:
        """(m,) the row of the snapshot matrix that each sensor reads."""
        return self._encoder.rows.copy()

    @property
    def table(self) -> pd.DataFrame:
        """Each sensor's row, variable, component and position."""
        return describe_rows(parts_of(self).info.layout, self._encoder.rows)

    @checked
    def read(self, data: Any, *, progress: bool | None = None) -> Array:
        """The (m, k) readings of snapshots, or (m,) of one. Only chunks with a sensor are read."""
        snapshots, single = open_like(data, parts_of(self).info.layout)
        with showing(progress):
            readings = snapshots.read_rows(self._encoder.rows)
        return readings[:, 0] if single else readings

    @checked
    def encode(
        self,
        data: Any,
        *,
        method: EncoderName = "linear",
        iterations: Natural = 20,
        tolerance: NonNegative = 1e-12,
        scratch: PathLike | None = None,
        progress: bool | None = None,
    ) -> Array:
        """The (r, k) coordinates of (m, k) readings, or (r,) of (m,), with no pass.

        NaN stands for a failed sensor. The others are then used, with a warning that gives the
        cost. It also warns if the readings lie far outside the training data.

        Args:
            data: readings in the order of ``rows``, or snapshots to `read` them from. An array
                with m rows is always taken as readings. A pandas table may have the sensors along
                either axis, and those with names such as p0, p1, … go by their numbers.
            method, iterations, tolerance, scratch: have no use here.

        Raises:
            InputError: the readings have another shape, or too many sensors have failed.
        """
        require_linear(method)
        m, n = len(self._encoder.rows), parts_of(self).info.layout.size
        if isinstance(data, pd.DataFrame) and len(data) == n and data.shape[1] in (m, m + 1):
            raise InputError(
                f"A table of shape {data.shape} could be snapshots or readings. Give snapshots to "
                "read() first, and readings as an array with a row for each sensor."
            )
        if isinstance(data, pd.DataFrame | pd.Series) and len(data) != n:
            data = from_pandas(data, self._encoder.rows)
        is_array = isinstance(data, np.ndarray) or _are_numbers(data)
        if is_array and np.ndim(data) in (1, 2) and len(data) == m and np.size(data):
            readings = np.ma.filled(np.ma.asarray(data) * 1.0, np.nan)
        elif is_array and np.size(data) % n:
            raise InputError(
                f"The readings have shape {np.shape(data)}. Give ({m},) or ({m}, k), with a row "
                "for each sensor and a column for each time."
            )
        else:
            readings = self._read_source(data, progress)
        z = self._encoder.encode_readings(readings.reshape(m, -1), parts_of(self).info.features)
        warn_of_odd_readings(parts_of(self).info, self._encoder, readings.reshape(m, -1), z)
        return z[:, 0] if readings.ndim == 1 else z

    def _read_source(self, data: Any, progress: bool | None) -> Array:
        try:
            return self.read(data, progress=progress)
        except InputError as error:
            if isinstance(data, str | Path) and str(data).lower().endswith(".csv"):
                advice = "If it holds readings, pass pandas.read_csv(it)."
                raise InputError(f"{error} {advice}") from None
            raise

    @property
    def _encoder(self) -> SensorEncoder:
        return cast(SensorEncoder, parts_of(self).info.encoder)

    def _table(self) -> tuple[str, dict[str, object]]:
        parts, encoder = parts_of(self), self._encoder
        info, whole = parts.info, summary(parts)
        assert info.history.verdict
        error, pod, mean = info.history.verdict
        variables = np.unique(info.layout.variable_numbers(encoder.rows), True, return_counts=True)
        sensors = (
            f"{count} of {info.layout.fields[number].name} with noise {encoder.noise[first]:.3g}"
            for number, first, count in zip(*variables, strict=True)
        )
        modes = format_count(int(encoder.gappy_size[0]), "mode")
        linear = "linear, since no quadratic one did better"
        return "Sensors", {
            "held-out error": f"{error:.3e} ({error / mean:.2g} of the fluctuations)",
            "gappy POD, same sensors": f"{pod:.3e}, at its best size of {modes}",
            "held out": whole["held out"],
            "sensors": ", ".join(sensors),
            "decoder": info.settings.features.name if info.gamma < np.inf else linear,
            **info.weights.summary(parts.rows),
            **{
                name: whole[name]
                for name in ("size", "norm", "worst variable", "stored in")
                if name in whole
            },
        }


def _are_numbers(data: Any) -> bool:
    """Whether the data is a list of numbers or of such lists, and not one of sources."""
    while isinstance(data, list | tuple) and data:
        data = data[0]
    return isinstance(data, Number)
