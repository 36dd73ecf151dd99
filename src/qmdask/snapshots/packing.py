"""The CF conventions for packed integers and missing values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmdask.arrays import Array

# These describe how a file stores a variable, so they are untrue of the decoded values.
_STORAGE_ATTRS = frozenset(
    {"scale_factor", "add_offset", "missing_value", "valid_range", "valid_min", "valid_max"}
    | {"coordinates", "bounds", "CLASS", "NAME", "MATLAB_class"}
)


@dataclass(frozen=True)
class Packing:
    """A stored value x means x·scale + offset, or NaN if it is one of ``missing``."""

    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[Any, ...] = ()
    unsigned: bool = False

    @classmethod
    def of(cls, attrs: Mapping[str, Any]) -> "Packing":
        def numbers(name: str) -> list[Any]:
            values = np.ravel(attrs.get(name, []))
            return values.tolist() if values.dtype.kind in "iuf" else []

        missing = numbers("_FillValue") + numbers("missing_value")
        return cls(
            scale=next(iter(numbers("scale_factor")), 1.0),
            offset=next(iter(numbers("add_offset")), 0.0),
            missing=tuple(value for value in missing if not math.isnan(value)),
            unsigned=str(attrs.get("_Unsigned")).lower() == "true",
        )

    @property
    def scales(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def dtype(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        """The smallest floating type, in native byte order, that holds the decoded values."""
        wide = self.scales or np.result_type(stored, np.float32) not in (np.float32, np.complex64)
        if stored.kind == "c":
            return np.dtype(np.complex128 if wide else np.complex64)
        return np.dtype(np.float64 if wide else np.float32)

    def unpack(self, data: Array) -> Array:
        """Decode values. Those that need no decoding come back as they are, without a copy."""
        if not (self.scales or self.missing or self.unsigned or np.ma.isMaskedArray(data)):
            return data
        absent, data = np.ma.getmaskarray(data), np.ma.getdata(data)
        for value in self.missing:
            absent = absent | (data == value)
        if not (self.scales or self.unsigned or absent.any()):
            return data
        if self.unsigned and data.dtype.kind == "i":
            data = data.view(data.dtype.str.replace("i", "u"))
        values = data.astype(self.dtype(data.dtype))
        if self.scales:
            values *= self.scale
            values += self.offset
        values[absent] = np.nan
        return values


def descriptive(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes worth keeping with a model, such as units: text and finite numbers."""
    kept = {}
    for name, value in attrs.items():
        if isinstance(value, np.generic | np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        plain = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
        if plain and not str(name).startswith("_") and name not in _STORAGE_ATTRS:
            kept[str(name)] = value
    return kept
