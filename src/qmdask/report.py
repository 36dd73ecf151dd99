"""One self-contained HTML page that tells how a fit went."""

import base64
import io
from collections.abc import Callable, Iterator
from html import escape
from typing import Any

import numpy as np

from qmdask import plotting
from qmdask.display import html_table
from qmdask.manifold import QuadraticManifold
from qmdask.snapshots import open_like

_MOST_VARIABLES = 12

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
img { width: 100%; max-width: 34rem }
.wide { grid-column: 1 / -1 }
.wide img { max-width: none }
</style>
<h1>qmdask report</h1>
"""


def render_report(model: QuadraticManifold, data: Any = None) -> bytes:
    """A model's summary, settings and plots as one page that loads nothing else.

    Args:
        data: snapshots, whose errors are drawn, and of which the middle one is shown beside its
            reconstruction. Without them, nothing of size n is read.
    """
    settings = {
        name: f"{value:.3g}" if isinstance(value, float) else value
        for name, value in model.settings.items()
        if value is not None
    }
    sections = [
        [html_table("Model", model._table()[1]), html_table("Settings", settings)],
        list(_diagnostics(model)),
        [] if data is None else list(_reconstructions(model, data)),
    ]
    body = "".join(f"<section>\n{''.join(parts)}\n</section>\n" for parts in sections if parts)
    return f"{_HEAD}{body}</html>\n".encode(errors="replace")


def _diagnostics(model: QuadraticManifold) -> Iterator[str]:
    history = model.history
    yield _figure(
        lambda ax: plotting.errors(model, ax=ax),
        "Errors of the first r basis vectors, with the weights refitted for each r. No manifold "
        "can have a training error below the bound.",
    )
    yield _figure(
        lambda ax: plotting.singular_values(model, ax=ax),
        "Singular values of the centred training data.",
    )
    if "gamma_grid" in history:
        yield _figure(
            lambda ax: plotting.gamma_search(model, ax=ax),
            "The search for the ridge parameter γ, judged on snapshots that were not fitted. The "
            "largest γ is chosen that only noise sets apart from the best.",
        )
    if np.size(history.get("correlation", ())):
        yield _figure(
            lambda ax: plotting.correlation(model, ax=ax),
            "Correlation of the features with the modes outside the basis. The correction can "
            "supply only the modes whose rows are bright.",
        )


def _reconstructions(model: QuadraticManifold, data: Any) -> Iterator[str]:
    layout = model._info.layout
    snapshots, _ = open_like(data, layout)
    errors = model._errors(snapshots, "linear", weighted=True)
    for centered, norm in ((False, "its size"), (True, "its distance from the mean")):
        yield _figure(
            lambda ax, c=centered: plotting.errors_over_time(
                errors.by_snapshot(), centered=c, ax=ax
            ),
            f"The error of each snapshot of {snapshots.description}, relative to {norm}.",
        )
    middle = snapshots.shape[1] // 2
    z = errors.z[:, middle]
    fields = [field for field in layout.fields if field.shape]
    for field in fields[:_MOST_VARIABLES]:
        options: dict[str, Any] = {"snapshot": middle, "variable": field.name, "z": z}
        yield _figure(
            lambda ax, options=options: plotting.reconstruction(model, snapshots, ax=ax, **options),
            f"Variable {field.name} of {snapshots.description}: snapshot {middle}, its "
            "reconstruction and their difference.",
            panels=3,
        )
    if len(fields) > _MOST_VARIABLES:
        yield f"<p>These are the first {_MOST_VARIABLES} of {len(fields)} variables.</p>"


def _figure(draw: Callable[..., object], caption: str, panels: int = 1) -> str:
    # Imported late, so that a missing matplotlib is reported by qmdask.plotting. A bare Figure
    # needs no display, and leaves the user's pyplot alone.
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3.4) if panels > 1 else (5.6, 3.8), layout="constrained")
    draw(figure.subplots(1, panels))
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=130)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    kind = ' class="wide"' if panels > 1 else ""
    return (
        f'<figure{kind}><img alt="{escape(caption)}" src="{source}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
