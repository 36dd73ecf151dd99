"""A model in words: what it gains over POD on unseen snapshots, and what it is made of."""

import numpy as np

from qmdask.base.display import format_count, format_doubts, format_runs, format_size, format_values
from qmdask.core.model.info import ModelInfo, ModelParts
from qmdask.core.solve.settings import OPTIONS

_EXACT = 1e-12  # an error below this is round-off, and has nothing left to gain
_CLEAR = 1.3  # another map is mentioned if it cuts the held-out error by this factor
_WORTH = 2.0  # a model is (r + 3)/2 times as large as POD's, so a smaller factor is worth a remark


def summary(model: ModelParts) -> dict[str, object]:
    """The table that a model shows of itself."""
    info, rows = model.info, model.rows
    features = info.settings.features.describe()
    if (errors := info.history.features_error) is not None:
        compared = {"quadratic": errors[0], "kernel": errors[1]}
        if (full := info.history.held_out_full_quadratic_error) is not None:
            compared["full-quadratic"] = full[0]
        listed = ", ".join(f"{name} {error:.3g}" for name, error in compared.items())
        features += f" (held-out errors: {listed})"
    if info.gamma < np.inf and not info.settings.guard:
        features += ", without the guard"
    basis = "combinations of POD modes"
    if info.indices is not None:
        basis = f"POD modes {', '.join(map(str, info.indices))}"
    doubts = info.provenance.doubts
    return {
        **({} if doubts is None else {"doubtful data": format_doubts(doubts)}),
        **_verdict(model),
        "training error": f"{info.history.training_error[-1]:.3e}",
        "fitted to": format_runs(info.provenance.snapshots, info.history.run_starts),
        **info.weights.summary(rows),
        "method": info.settings.method,
        "size": f"n = {len(rows):,} rows, r = {info.r}, p = {info.features.size(info.r)} features",
        "features": features,
        "variables": ", ".join(field.name for field in info.layout.fields),
        "norm": _norm(info),
        **_worst_variable(info),
        "gamma": f"{info.gamma:.3g}" if info.gamma < np.inf else "none: a linear model, with W = 0",
        "basis": basis,
        "singular values": format_values(info.singular_values),
        "stored in": f"{rows.store or 'memory'} ({format_size(rows.nbytes)})",
    }


def columns_of(model: ModelParts) -> int:
    """How many columns of n rows the model stores for V and W."""
    return model.info.r + model.rows.sources[model.info.weights.array].shape[1]


def _verdict(model: ModelParts) -> dict[str, str]:
    """The lines that set the held-out error beside POD's, or say why it is unknown."""
    info = model.info
    settings, history = info.settings, info.history
    if settings.holdout is None:
        if history.validation_error is not None:
            return {"validation error": f"{history.validation_error[-1]:.3e}"}
        return {"held-out error": "not recorded by the release that fitted this model"}
    if history.verdict is None:
        reason = "unknown: too few snapshots are left if some are held out"
        return {"held-out error": reason, "try": "a smaller r, or more snapshots"}

    error, pod, mean = history.verdict
    rows = {}
    for name, value in {"held-out error": error, "POD, same r and snapshots": pod}.items():
        rows[name] = f"{value:.3e}"
        if 0 < mean < 1 / 3:  # the mean flatters both
            rows[name] += f" ({value / mean:.2g} of the fluctuations)"
    rows["held out"] = _held_out(info)
    if history.later_error is not None and history.later_pod_error is not None:
        rows["at later times"] = (
            f"about {history.later_error[0]:.2g}, and POD {history.later_pod_error[0]:.2g}, if the "
            "last quarter is held out"
        )
    if settings.method != "pod" and (modes := history.pod_modes):
        rows["POD as accurate"] = (
            f"needs {format_count(modes, 'mode')}; this model has "
            f"{format_count(info.r, 'coordinate')} and stores {columns_of(model):,} columns"
        )
    if (line := history.held_out_neighbour_error) is not None:
        rows["interpolating in time"] = f"{line[0]:.3e}, between each snapshot's two neighbours"
    is_small = settings.method != "pod" and not (pod >= _WORTH * error or error < _EXACT)
    if is_small:
        rows["gain"] = _small_gain(pod / error, settings.holdout)
    if advice := _other_maps(info, error, is_small):
        rows["try"] = advice
    return rows


def _norm(info: ModelInfo) -> str:
    """How the points and the variables count in the fit and in its errors."""
    weights, points = info.provenance.inner_product, "all points alike"
    if weights:
        points = "points by your weights" if weights is True else "points by volume"
    if info.scales is None:
        return points + (", variables unscaled" if len(info.layout.fields) > 1 else "")
    pairs = zip(info.layout.fields, info.scales, strict=True)
    return f"{points}; " + ", ".join(f"{field.name} ÷ {scale:.3g}" for field, scale in pairs)


def _worst_variable(info: ModelInfo) -> dict[str, str]:
    errors = info.history.training_error_by_variable
    if errors is None or np.isnan(errors).all():
        return {}
    worst = int(np.nanargmax(errors))
    whole = "fluctuations" if info.provenance.center == "mean" else "size about the origin"
    text = f"with a training error of about {errors[worst]:.2g} of its {whole}"
    return {"worst variable": f"{info.layout.fields[worst].name}, {text}"}


def _other_maps(info: ModelInfo, error: float, gain_is_small: bool) -> str:
    """The feature maps that may well do better than the paper's, unless they were compared."""
    if info.settings.features.name != "quadratic" or info.history.features_error is not None:
        return ""
    advice, full = [], info.history.held_out_full_quadratic_error
    if full is not None and error > max(_CLEAR * full[0], _EXACT):
        advice.append(f'features="full-quadratic", whose held-out error is about {full[0]:.2g}')
    if gain_is_small:
        method = "" if "kernel" in OPTIONS[info.settings.method] else " and the default method"
        advice.append(f'features="auto"{method}, which takes a kernel if that does better')
    return "; or ".join(advice)


def _held_out(info: ModelInfo) -> str:
    """Which snapshots judged the model."""
    held, starts = info.history.held_out_snapshots, info.history.run_starts
    if held is None or starts is None:
        return f"{info.provenance.validation_snapshots:,} validation snapshots"
    k = info.provenance.snapshots
    count = f"{len(held):,} of {k:,} snapshots"
    in_turn = ", a fifth at a time" * (4 * len(held) > k)
    if info.settings.holdout == "runs":
        middles = (starts + np.append(starts[1:], k)) // 2  # runs may share their first snapshot
        return f"whole runs: {np.isin(middles, held).sum():,} of {len(starts):,}"
    if info.settings.holdout == "tail":
        return f"tail: {count}, at the end of {'each' if len(starts) > 1 else 'the'} run"
    return f"interleaved: {count}{in_turn}, each between training snapshots"


def _small_gain(factor: float, holdout: str) -> str:
    where = {"runs": "On other runs", "tail": "At later times"}.get(holdout, "On this data")
    if factor < 0.99:
        return f"none. {where} POD, a smaller model, is {1 / factor:.3g} times as accurate."
    if factor < 1.01:
        return f"none. {where} POD, a smaller model, is as accurate."
    return f"small. {where} the error is only {1 - 1 / factor:.0%} below POD's."
