"""One self-contained HTML page that tells how a fit went."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from typing import Any

import numpy as np

from qmdask import plotting
from qmdask.base.display import html_table, table_of
from qmdask.core.model.evaluation import Errors, evaluating
from qmdask.errors import InputError, ResourceError
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.plotting.fields import Figure, panels, view
from qmdask.sensors.model import Sensors

_MOST_VARIABLES = 12  # each adds up to three pictures to the page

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
.wide img { width: auto; max-width: 100% }
</style>
<h1>qmdask report</h1>
"""


def render_report(
    model: QuadraticManifold, data: Any = None, component: int | None = None, scratch: Any = None
) -> bytes:
    """A model's summary, settings and plots as one page that loads nothing else.

    Args:
        data: snapshots, whose errors are drawn, and of which the middle one is shown beside its
            reconstruction.
        component: which one of each vector to draw, in place of its magnitude.
    """
    given = {name: value for name, value in model.settings.items() if value is not None}
    settings = {key: f"{one:.3g}" if isinstance(one, float) else one for key, one in given.items()}
    errors = None
    if data is not None:
        with evaluating(parts_of(model), data, scratch) as evaluation:
            errors = evaluation.errors("linear", weighted=True)
    sections = [
        [html_table("Model", table_of(model)), html_table("Settings", settings)],
        [*_diagnostics(model), *(_errors(errors) if errors else ())],
        list(_fields(model, errors, component)),
    ]
    body = "".join(f"<section>\n{''.join(parts)}\n</section>\n" for parts in sections if parts)
    return f"{_HEAD}{body}</html>\n".encode(errors="replace")


def _diagnostics(model: QuadraticManifold) -> Iterator[str]:
    history = model.history
    if "lower_bound" in history:
        yield _figure(
            partial(plotting.errors, model),
            "Errors of the first r basis vectors, with the weights refitted for each r. The "
            "dashed curves are of snapshots that were not fitted. No manifold can have a training "
            "error below the bound.",
        )
    caption = "Singular values of the centred training data."
    yield _figure(partial(plotting.singular_values, model), caption)
    if "training_z" in history:
        caption = "The first coordinates of the training snapshots."
        yield _figure(partial(plotting.coordinates, model), caption)
    if np.any(history.get("gamma_error", 0) > 0):
        yield _figure(
            partial(plotting.gamma_search, model),
            "The search for the ridge parameter γ, judged on snapshots that were not fitted. The "
            "largest γ is chosen that only noise sets apart from the best.",
        )
    if np.size(history.get("correlation", ())):
        yield _figure(
            partial(plotting.correlation, model),
            "Correlation of the features with the modes outside the basis. The correction can "
            "supply only the modes whose rows are bright.",
        )


def _errors(errors: Errors) -> Iterator[str]:
    table, source = errors.by_snapshot(), errors.snapshots.description
    for centered, norm in ((False, "its size"), (True, "its distance from the mean")):
        caption = f"The error of each snapshot of {source}, relative to {norm}."
        yield _figure(partial(plotting.errors_over_time, table, centered=centered), caption)


def _fields(
    model: QuadraticManifold, errors: Errors | None, component: int | None
) -> Iterator[str]:
    fields = [field for field in parts_of(model).info.layout.fields if field.shape]
    for name in [field.name for field in fields[:_MOST_VARIABLES]]:
        try:
            _, picture = view(model, name, None)
        except (InputError, ResourceError) as error:
            yield f"<p>Variable {escape(name)} is not drawn. {escape(str(error))}</p>"
            continue
        is_vector = picture.arrange(np.zeros(len(picture.rows))).shape[-1] > 1
        shown: dict[str, Any] = {"variable": name, "component": component if is_vector else None}
        if isinstance(model, Sensors) and name in set(model.table["variable"]):
            yield _figure(
                lambda ax, shown=shown: plotting.sensors(model, ax=ax[0], **shown),
                f"The sensors of variable {name}.",
                panels(picture, 1, Figure),
            )
        if errors:
            data, middle = errors.snapshots, errors.z.shape[1] // 2
            options = {"snapshot": middle, "z": errors.z[:, middle], **shown}
            yield _figure(
                partial(plotting.reconstruction, model, data, **options),
                f"Variable {name} of {data.description}: the middle one of the {data.shape[1]:,} "
                "snapshots taken from it, its reconstruction and their difference.",
                panels(picture, 3, Figure),
            )
        draw, count = partial(plotting.modes, model, **shown), min(3, model.r)
        caption = f"Variable {name} in the first basis vectors."
        yield _figure(draw, caption, panels(picture, count, Figure))
    if len(fields) > _MOST_VARIABLES:
        yield f"<p>These are the first {_MOST_VARIABLES} of {len(fields)} variables.</p>"


def _figure(draw: Callable[..., object], caption: str, wide: Sequence[Any] = ()) -> str:
    """A plot as HTML, on a small panel or the ``wide`` ones. A bare Figure leaves pyplot alone."""
    ax: Any = wide[0] if wide else Figure(figsize=(5.6, 3.8), layout="constrained").subplots()
    draw(ax=wide or ax)
    png = io.BytesIO()
    ax.figure.savefig(png, format="png", dpi=130, bbox_inches="tight" if wide else None)
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    kind = ' class="wide"' if wide else ""
    image = f'<img alt="{escape(caption)}" src="{source}">'
    return f"<figure{kind}>{image}<figcaption>{escape(caption)}</figcaption></figure>"
