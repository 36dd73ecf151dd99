"""Pictures of a fit, drawn with matplotlib. Each takes ``ax=``, and makes a figure without it."""

from importlib.util import find_spec

from qmdask.errors import ResourceError

if find_spec("matplotlib") is None:
    raise ResourceError(
        "Plots and reports need matplotlib: pip install matplotlib, or the extra 'plot'."
    )

from qmdask.plotting.diagnostics import (
    coordinates,
    correlation,
    errors,
    errors_over_time,
    gamma_search,
    phase_portrait,
    singular_values,
)
from qmdask.plotting.fields import animation, comparison, modes, reconstruction
from qmdask.plotting.predictions import prediction
from qmdask.plotting.sensor_map import sensors

__all__ = [
    "animation", "comparison", "coordinates", "correlation", "errors", "errors_over_time",
    "gamma_search", "modes", "phase_portrait", "prediction", "reconstruction", "sensors",
    "singular_values",
]  # fmt: skip
