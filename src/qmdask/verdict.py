"""What a model gained over POD on snapshots that it was not fitted to, in words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qmdask.arrays import Array

_WORTH = 2.0  # a model is (r + 3)/2 times as large as POD's, so a smaller factor is worth a remark


def verdict(settings: Mapping[str, Any], history: Mapping[str, Array]) -> dict[str, str]:
    """The rows that lead a model's summary."""
    if "held_out_pod_error" not in history:
        if "holdout" in settings:
            return {"held-out error": "unknown: too few snapshots are left if some are held out"}
        if "validation_error" in history:
            return {"validation error": f"{history['validation_error'][-1]:.3e}"}
        return {"held-out error": "not recorded by the release that fitted this model"}

    error, pod, mean = (history[f"held_out_{name}error"][-1] for name in ("", "pod_", "mean_"))
    rows = {"held-out error": f"{error:.3e}", "POD's on the same": f"{pod:.3e}"}
    if 0 < mean < 1 / 3:  # the mean flatters both
        rows["held-out error"] += f" ({error / mean:.2g} of the fluctuations)"
        rows["POD's on the same"] += f" ({pod / mean:.2g})"
    rows["held out"] = _how(settings, history)
    if settings["method"] != "pod" and not pod >= _WORTH * error:
        rows["gain"] = _small_gain(pod / error, settings["holdout"])
    return rows


def _how(settings: Mapping[str, Any], history: Mapping[str, Array]) -> str:
    if settings["holdout"] == "validation":
        return f"{settings['validation_snapshots']:,} validation snapshots"
    held, starts = history["held_out_snapshots"], history["run_starts"]
    count = f"{len(held):,} of {settings['snapshots']:,} snapshots"
    return {
        "interleaved": f"interleaved: {count}, each between training snapshots",
        "runs": f"runs: {np.isin(starts, held).sum():,} of {len(starts):,}, with {count}",
        "tail": f"tail: {count}, at the end of {'each' if len(starts) > 1 else 'the'} run",
    }[settings["holdout"]]


def _small_gain(factor: float, holdout: str) -> str:
    where = {"runs": "On other runs", "tail": "At later times"}.get(holdout, "On this data")
    if factor < 0.99:
        return f"none. {where} POD, a smaller model, is {1 / factor:.3g} times as accurate."
    if factor < 1.01:
        return f"none. {where} POD, a smaller model, is as accurate."
    return f"small. {where} the error is only {1 - 1 / factor:.0%} below POD's."
