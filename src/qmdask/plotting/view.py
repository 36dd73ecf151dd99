"""One variable of a model, ready to draw: its slice, its component, its panels and its colours."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from qmdask.base.arrays import Array
from qmdask.errors import InputError
from qmdask.manifold import QuadraticManifold, parts_of
from qmdask.plotting.pictures import VERBATIM, GridSlice, Picture, picture_of, titled
from qmdask.snapshots import Field

Colours = str | Colormap | None

_UNDERSHOOT = 0.05  # a field that crosses zero by less than this share of its peak has one sign
_BODIES = "0.6"  # the grey behind a field. It shows wherever the field has no value


@dataclass(frozen=True)
class View:
    """How the rows of a variable become one number for each place of a picture.

    Attributes:
        size: the number of the variable's components.
        component: the one to draw. None means a vector's magnitude.
    """

    field: Field
    picture: Picture
    size: int
    component: int | None
    cmap: Colours

    @classmethod
    def of(
        cls,
        model: QuadraticManifold,
        variable: str | None = None,
        component: int | None = None,
        at: Mapping[str, Any] | None = None,
        cmap: Colours = None,
    ) -> "View":
        layout = parts_of(model).info.layout
        field = layout.fields[0] if variable is None else layout.field_named(variable)
        if not field:
            names = [field.name for field in layout.fields]
            raise InputError(f"The model has no variable {variable!r}. Choose from {names}.")
        picture = picture_of(layout, field, at or {})
        size = picture.arrange(np.zeros(len(picture.rows))).shape[-1]
        if component is not None and not -size <= component < size:
            raise InputError(f"component= takes a number from 0 to {size - 1}, not {component!r}.")
        if isinstance(cmap, str) and cmap not in colormaps:
            raise InputError(f"Matplotlib has no colour map {cmap!r}. Try 'RdBu_r' or 'viridis'.")
        return cls(field, picture, size, 0 if size == 1 else component, cmap)

    @property
    def is_curve(self) -> bool:
        return isinstance(self.picture, GridSlice) and self.picture.is_curve

    @property
    def name(self) -> str:
        name = f"Re {self.field.name}" if self.field.is_complex else self.field.name
        if self.size > 1:
            name = f"|{name}|" if self.component is None else f"{name}[{self.component}]"
        return titled(name, self.field.attrs.get("units"))

    def shown(self, values: Array) -> Array:
        """The numbers to draw, from the values of the picture's rows."""
        arranged = self.picture.arrange(values.real)
        if self.component is None:
            return np.linalg.norm(arranged, axis=-1)
        return arranged[..., self.component]

    def with_sign(self, values: Array) -> "View":
        """In place of a vector's magnitude, the component that is strongest in these values."""
        if self.component is not None:
            return self
        arranged = self.picture.arrange(values.real).reshape(-1, self.size)
        return replace(self, component=int(np.nansum(arranged**2, axis=0).argmax()))

    def panels(
        self,
        count: int,
        ax: Sequence[Axes] | None = None,
        figure: Callable[..., Figure] = plt.figure,
    ) -> list[Axes]:
        """The given axes, or new ones: one above another if they are wide, else side by side."""
        if ax is not None:
            if not (np.iterable(ax) and len(ax) == count):
                number = "three" if count == 3 else count
                raise InputError(f"ax= takes {number} axes, as from plt.subplots(1, {count}).")
            return list(ax)
        proportion = self.picture.proportion or 0.85
        if proportion < 0.4:
            size, shape = (10, count * (0.9 + 8.4 * proportion)), (count, 1)
        else:
            width = 4 if count > 1 else 6
            size, shape = (width * count, 0.9 + 0.75 * width * min(proportion, 2)), (1, count)
        grid = figure(figsize=size, layout="compressed").subplots(*shape, squeeze=False)
        return grid.ravel().tolist()

    def scale(self, values: Array) -> dict[str, Any]:
        """The colours of a field: about zero if it has both signs, else over its range."""
        known = values[np.isfinite(values)]
        low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
        if min(-low, high) > _UNDERSHOOT * max(-low, high):
            return self.scale_from_zero(values)
        return {"vmin": low, "vmax": high, "cmap": self.cmap}

    def scale_from_zero(self, values: Array) -> dict[str, Any]:
        """The colours of an error or a mode, in which zero is white."""
        largest = np.abs(np.nan_to_num(values)).max() or 1.0
        if self.component is None:
            return {"vmin": 0.0, "vmax": largest, "cmap": self.cmap or "Reds"}
        return {"vmin": -largest, "vmax": largest, "cmap": self.cmap or "RdBu_r"}

    def draw(self, ax: Axes, values: Array, scale: Mapping[str, Any], line: str = "#0072B2") -> Any:
        """Draw a curve in the colour ``line``, or a plane on the scale. Returns the artist."""
        if self.is_curve:
            return self.picture.draw(ax, values, color=line, lw=1)
        ax.set_facecolor(_BODIES)
        artist = self.picture.draw(ax, values, **scale)
        ax.figure.colorbar(artist, ax=ax, pad=0.02)
        return artist


def entitle(ax: Axes, title: str, **style: Any) -> None:
    ax.set_title(title, fontsize="medium", **VERBATIM, **style)
