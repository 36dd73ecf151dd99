"""One self-contained HTML page that tells how a fit went."""

import base64
import io
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any, cast

import dask.array as da
import numpy as np

from qmdask import plotting
from qmdask.base.display import format_count, html_table, table_of
from qmdask.core.model.evaluation import Errors, evaluating
from qmdask.core.passes.metric import Metric
from qmdask.errors import InputError, ResourceError
from qmdask.fitting import decompose
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.plotting.view import Figure, View, entitle
from qmdask.sensors.model import Sensors
from qmdask.snapshots import Snapshots, open_snapshots

_MOST_VARIABLES = 12  # each adds up to three pictures to the page
# A folder's name may hold anything, so a path reaches to the last slash before the next one starts.
_START = r"""(?<![^\s'"(])(?:\w+::)*(?:\w+:)?/"""
_FOLDERS = re.compile(rf"{_START}(?:(?:(?!{_START}).)*(?!{_START})/)?", re.DOTALL)

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>qmdask report</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 70rem; margin: 2rem auto;
       padding: 0 1rem }
section { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr));
          gap: 1.5rem 2rem; align-items: start; margin-bottom: 2rem }
table { border-collapse: collapse }
caption { padding-bottom: .4rem }
th, td { border-top: 1px solid #ddd; padding: .15rem 1rem .15rem 0; vertical-align: top }
th { font-weight: normal; color: #555; white-space: nowrap }
td { overflow-wrap: anywhere }
figure { margin: 0 }
figcaption { color: #555; font-size: 14px }
img { width: 100%; max-width: 36rem }
section p { grid-column: 1 / -1; margin: 0; font-size: 17px }
.wide { grid-column: 1 / -1 }
.wide img { width: auto; max-width: 100% }
</style>
<h1>qmdask report</h1>
"""


def render_report(
    model: QuadraticManifold, data: Any = None, component: int | None = None, scratch: Any = None
) -> bytes:
    """A model's verdict, its flow, its summary and its plots as one page that loads nothing else.

    It names files without their folders.

    Args:
        data: snapshots, whose errors are drawn, and of which the middle one is shown beside its
            reconstruction.
        component: which one of each vector to draw, in place of its magnitude.
    """
    given = {name: value for name, value in model.settings.items() if value is not None}
    settings = {key: f"{one:.3g}" if isinstance(one, float) else one for key, one in given.items()}
    settings["source"], summary = _without_folders(given["source"]), table_of(model)
    summary["stored in"] = _without_folders(summary["stored in"])
    errors, verdict = None, [_held_out_verdict(model)]
    if data is not None:
        with evaluating(parts_of(model), data, scratch) as evaluation:
            errors = evaluation.errors("linear", weighted=True)
            verdict.append(_data_verdict(model, errors, evaluation.comparison.snapshots))
    views, left_out = _views(model, component)
    sections = {
        "Verdict": [f"<p>{escape(text)}</p>" for text in verdict],
        "The flow": [*(_flow(model, view, errors) for view in views), *left_out],
        "The model": [html_table("Summary", summary), html_table("Settings", settings)],
        "Errors and choices": [*(_errors(errors) if errors else ()), *_diagnostics(model)],
        "The basis": [_modes(model, view) for view in views],
    }
    body = "".join(
        f"<h2>{title}</h2>\n<section>\n{''.join(parts)}\n</section>\n"
        for title, parts in sections.items()
        if parts
    )
    return f"{_HEAD}{body}</html>\n".encode(errors="replace")


def _without_folders(text: object) -> str:
    """The text with only the last part of each path or URL, since a report is made to be shared."""
    return _FOLDERS.sub("", str(text))


def _held_out_verdict(model: QuadraticManifold) -> str:
    info = parts_of(model).info
    if info.history.verdict is None:
        return "This model has no held-out error to set beside POD's. The summary below says why."
    error, pod, mean = info.history.verdict
    own = "On snapshots that were held out of the fit, the error is "
    own += f"{error / mean:.2g} of the fluctuations." if mean else "not defined."
    if info.settings.method == "pod" or not mean:
        return own
    rival = f"POD with the same r = {model.r}"
    if isinstance(model, Sensors):
        rival = "Gappy POD with the same sensors"
    return f"{own} {rival} has {pod / mean:.2g} on those snapshots."


def _data_verdict(model: QuadraticManifold, errors: Errors, snapshots: Snapshots) -> str:
    """The error on the user's data, beside that of the data's own POD about the model's mean.

    A model does not keep the POD modes of its training data, so that is the POD at hand.
    """
    k = snapshots.shape[1]
    where = f"On {format_count(k, 'snapshot')} of {_without_folders(errors.snapshots.description)}"
    if not errors.squared.centred.any():
        return f"{where} there is no error to give, since they equal the model's mean."
    own = f"{where}, the error is {errors.overall(centered=True):.2g} of the fluctuations."
    if k <= model.r:
        return f"{own} A comparison with POD needs more than r = {model.r} snapshots."
    mean, metric = model.mean[:, None], Metric(cast(Any, model.metric))  # which stays lazy
    centred = da.where(da.isnan(mean), 0, metric.root(cast(Any, snapshots.to_dask() - mean)))
    spectrum = decompose(open_snapshots(centred, time_axis=1), center=False)
    energy, lost = spectrum.singular_values**2, spectrum.discarded_energy
    pod = np.sqrt(lost + (1 - lost) * energy[model.r :].sum() / energy.sum())
    return (
        f"{own} POD with r = {model.r} has {pod:.2g} if it is fitted to these very snapshots. No "
        "POD of that size about the same mean does better on them."
    )


def _diagnostics(model: QuadraticManifold) -> Iterator[str]:
    history = model.history
    if "lower_bound" in history:
        yield _figure(
            partial(plotting.errors, model),
            "The error if only the first r basis vectors are kept, and W is fitted again. Dashed "
            "curves are for snapshots that were held out. No quadratic manifold can have a "
            "training error below the dotted bound.",
        )
    caption = "Singular values of the centred training data."
    yield _figure(partial(plotting.singular_values, model), caption)
    if "training_z" in history:
        caption = "The first coordinates of the training snapshots."
        yield _figure(partial(plotting.coordinates, model), caption)
    if np.any(history.get("gamma_error", 0) > 0):
        yield _figure(
            partial(plotting.gamma_search, model),
            "The held-out error for each ridge parameter γ. A larger γ gives a smaller W. If "
            "several values score the same within noise, qmdask takes the largest.",
        )
    if np.size(history.get("correlation", ())):
        yield _figure(
            partial(plotting.correlation, model),
            "How well each feature in h(z) follows each POD mode that the basis leaves out. The "
            "correction W h(z) can bring back only the modes whose rows are bright.",
        )


def _errors(errors: Errors) -> Iterator[str]:
    table, source = errors.by_snapshot(), _without_folders(errors.snapshots.description)
    for centered, norm in ((True, "its distance from the mean"), (False, "the whole snapshot")):
        caption = f"The error of each snapshot of {source}, relative to {norm}."
        yield _figure(partial(plotting.errors_over_time, table, centered=centered), caption)


def _views(model: QuadraticManifold, component: int | None) -> tuple[list[View], list[str]]:
    """A view of each variable that can be drawn, and a paragraph on each of the others."""
    names = [field.name for field in parts_of(model).info.layout.fields if field.shape]
    views, notes = [], []
    for name in names[:_MOST_VARIABLES]:
        try:
            view = View.of(model, name)
        except (InputError, ResourceError) as error:
            note = f"Variable {name} is not drawn. {_without_folders(error)}"
            notes.append(f"<p>{escape(note)}</p>")
        else:
            is_ready = view.size == 1 or component is None
            views.append(view if is_ready else View.of(model, name, component))
    if len(names) > _MOST_VARIABLES:
        notes.append(f"<p>These are the first {_MOST_VARIABLES} of {len(names)} variables.</p>")
    return views, notes


def _flow(model: QuadraticManifold, view: View, errors: Errors | None) -> str:
    """A snapshot and its reconstruction, or without data the mean. Then any sensors."""
    name = view.field.name
    shown: dict[str, Any] = {"variable": name, "component": view.component}
    if errors:
        data, middle = errors.snapshots, errors.z.shape[1] // 2
        options = {"snapshot": middle, "z": errors.z[:, middle], **shown}
        draw: Callable[..., object] = partial(plotting.reconstruction, model, data, **options)
        caption = f"Variable {name} halfway through {_without_folders(data.description)}, its "
        caption += "reconstruction, and their difference."
    else:
        draw = partial(_draw_mean, model, view)
        caption = f"Variable {name} at the model's origin, which by default is the mean over time."
    figures = _figure(draw, caption, view.panels(3 if errors else 1, figure=Figure))
    if isinstance(model, Sensors) and name in set(model.table["variable"]):
        figures += _figure(
            lambda ax: plotting.sensors(model, ax=ax[0], **shown),
            f"The sensors of variable {name}.",
            view.panels(1, figure=Figure),
        )
    return figures


def _draw_mean(model: QuadraticManifold, view: View, ax: Sequence[Any]) -> None:
    mean = view.shown(parts_of(model).rows.only("mean").take(view.picture.rows).load()["mean"])
    view.draw(ax[0], mean, view.scale(mean))
    entitle(ax[0], f"{view.name}, origin{view.picture.where}")


def _modes(model: QuadraticManifold, view: View) -> str:
    draw = partial(plotting.modes, model, variable=view.field.name, component=view.component)
    caption = f"Variable {view.field.name} in the first basis vectors."
    return _figure(draw, caption, view.panels(min(3, model.r), figure=Figure))


def _figure(draw: Callable[..., object], caption: str, wide: Sequence[Any] = ()) -> str:
    """A plot as HTML, on a small panel or the ``wide`` ones. A bare Figure leaves pyplot alone."""
    ax: Any = wide[0] if wide else Figure(figsize=(6.4, 3.8), layout="constrained").subplots()
    draw(ax=wide or ax)
    png = io.BytesIO()
    ax.figure.savefig(png, format="png", dpi=130, bbox_inches="tight" if wide else None)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    kind = ' class="wide"' if wide else ""
    image = f'<img alt="{escape(caption)}" src="{source}">'
    return f"<figure{kind}>{image}<figcaption>{escape(caption)}</figcaption></figure>"
