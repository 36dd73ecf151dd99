"""Packed integers and missing values, by the CF conventions, for every format."""

import base64
import math
import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from qmdask.base.arrays import Array
from qmdask.base.text import as_text
from qmdask.errors import InputError, doubt, warn

# What NetCDF puts where nothing was written. Bytes have no such value, as all of theirs are in use.
_NETCDF_FILLS: dict[str, float] = dict.fromkeys(["f4", "f8"], 9.969209968386869e36)
_NETCDF_FILLS |= {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_NETCDF_FILLS |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
_MISSING = re.compile(r"[_f]?(fill|missing)[_ ]?value", re.IGNORECASE)
_RANGE = ("valid_range", "valid_min", "valid_max")
# These describe how a file stores a variable, so they are untrue of the unpacked values.
_STORAGE_ATTRS = {"scale_factor", "add_offset", *_RANGE, "coordinates", "bounds", "CLASS", "NAME"}
_STORAGE_ATTRS |= {"cell_measures", "ancillary_variables"}  # they name variables that are not kept
_EVERYTHING = (-math.inf, math.inf)


@dataclass(frozen=True)
class Unpacking:
    """Turns stored values into physical ones. Any that are ``missing`` or not ``valid`` become NaN.

    xarray does the scaling. It knows neither valid ranges nor NetCDF's default fill values, so they
    are applied here, also to values that it has unpacked already.

    Attributes:
        packing: the attributes that xarray unpacks by.
        unpacked_by: the scale and offset that xarray has applied already.
        doubtful: the valid range may be left over from other values, so it masks none.
    """

    packing: tuple[tuple[str, Any], ...] = ()
    missing: tuple[float, ...] = ()
    valid: tuple[float, float] = _EVERYTHING
    unpacked_by: tuple[float, float] | None = None
    doubtful: bool = False

    @classmethod
    def of(cls, attrs: Mapping[Any, Any], stored: np.dtype[Any], netcdf: bool = False) -> Self:
        scale, offset = _scaling(attrs)
        packing: dict[str, Any] = {}
        if (scale, offset) != (1, 0):  # as Python's floats, so that the result is float64
            packing |= {"scale_factor": scale, "add_offset": offset}
        if str(attrs.get("_Unsigned")).lower() == "true" and stored.kind == "i":
            packing["_Unsigned"] = "true"
        names = (name for name in attrs if _MISSING.fullmatch(str(name)))
        marks = [x for name in names for x in _numbers(attrs[name])]
        if netcdf and "_FillValue" not in attrs and "_Unsigned" not in packing:
            marks += _numbers(_NETCDF_FILLS.get(stored.str[1:], []))
        pair, least, most = (_numbers(attrs.get(name, [])) for name in _RANGE)
        low, high = pair if len(pair) == 2 else (max([-math.inf, *least]), min([math.inf, *most]))
        given = [attrs[name] for name in _RANGE if name in attrs]
        if given and stored.kind in "iu" and np.asarray(given[0]).dtype.kind == "f":
            # Against the rules, but common: a range in the unpacked units.
            low, high = sorted((bound - offset) / scale for bound in (low, high))
            low, high = low - 0.5, high + 0.5
        elif "_Unsigned" in packing:
            low, high = (x % 256**stored.itemsize if -math.inf < x < 0 else x for x in (low, high))
        missing = tuple(x for x in marks if not math.isnan(x))
        return cls(tuple(packing.items()), missing, (low, high))

    @classmethod
    def of_variable(cls, variable: xr.Variable) -> "Unpacking":
        """What is left to do for an xarray variable. Arithmetic keeps attributes, not encodings."""
        encoding, attrs = variable.encoding, variable.attrs
        if "dtype" not in encoding or _scaling(attrs) != (1, 0):
            own = cls.of(attrs, variable.dtype, netcdf="source" in encoding)
            return replace(own, doubtful="dtype" not in encoding and not own.packing)
        stored, scaling = np.dtype(encoding["dtype"]), _scaling(encoding)
        own = cls.of({**encoding, **attrs}, stored, netcdf="compressors" not in encoding)
        return replace(own, packing=(), unpacked_by=scaling if scaling != (1, 0) else None)

    def dtype(self, stored: np.dtype[Any]) -> np.dtype[Any]:
        """The smallest floating type, in native byte order, that holds the unpacked values."""
        single = np.result_type(stored, np.float32) in (np.float32, np.complex64)
        precision = "f8" if "scale_factor" in dict(self.packing) or not single else "f4"
        return np.result_type(np.complex64 if stored.kind == "c" else np.float32, precision)

    def report_gap(self, gap: str, fill: Any) -> None:
        """Raise for data that was never written, or warn where it reads as missing values."""
        message = f"{gap}, which would be read as"
        advice = "It may be unfinished or partly copied. If that is meant, pass "
        advice += "allow_missing_chunks=True."
        if not np.isnan(self(np.array([fill or 0]))).all():
            raise InputError(f"{message} {fill or 0}. Zarr and HDF5 also leave out zeros. {advice}")
        warn(f"{message} NaN, and masked if that holds for all snapshots. {advice}")

    def __call__(self, data: Array) -> Array:
        """Unpack values. Those that need nothing come back as they are, without a copy."""
        if data.dtype.kind not in "iufc" or not (self != Unpacking() or np.ma.isMaskedArray(data)):
            return data
        masked, data = np.ma.getmaskarray(data), np.ma.getdata(data)
        absent = masked | self._absent(data)
        if self.packing:
            coded = xr.Dataset({"values": ("value", data.ravel(), dict(self.packing))})
            data = xr.decode_cf(coded)["values"].values.reshape(data.shape)
        return np.where(absent, self.dtype(data.dtype).type("nan"), data) if absent.any() else data

    def _absent(self, stored: Array) -> Array:
        if self.unpacked_by:
            stored = np.rint((stored - self.unpacked_by[1]) / self.unpacked_by[0])
        absent = np.zeros(stored.shape, bool)
        with np.errstate(over="ignore"):
            for value in self.missing:
                absent |= stored == value
            if self.valid == _EVERYTHING:
                return absent
            if "_Unsigned" in dict(self.packing):
                stored = stored.view(stored.dtype.str.replace("i", "u"))
            outside = (stored.real < self.valid[0]) | (stored.real > self.valid[1])
        if self.doubtful and (outside & ~absent).any():
            doubt(
                f"An xarray variable has values outside its valid range {self.valid}, which may be "
                "outdated. Mask them with `where`, or drop the attribute."
            )
        return absent if self.doubtful else absent | outside


def _scaling(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = (_numbers(attrs.get(name, [])) for name in ("scale_factor", "add_offset"))
    return float(scale[0]) if scale else 1.0, float(offset[0]) if offset else 0.0


def _numbers(value: Any) -> list[Any]:
    """The numbers in an attribute. Zarr's JSON spells them as text, such as "NaN", or in base64."""
    values = np.ravel(value)
    if values.dtype.kind in "SU":
        return [number for text in values.astype(str).tolist() for number in _spelt(text)]
    return values.tolist() if values.dtype.kind in "iuf" else []


def _spelt(text: str) -> list[float]:
    with suppress(ValueError):
        return [float(word) for word in re.sub(r"(?<=[\d.])f|,", " ", text).split()]
    with suppress(ValueError, struct.error):
        return list(struct.unpack("<d", base64.b64decode(text)))
    return []


def descriptive(attrs: Mapping[Any, Any], longest: int = 1) -> dict[str, Any]:
    """The attributes worth keeping with a model: text, and up to so many finite numbers each."""
    kept = {}
    for name, value in attrs.items():
        if isinstance(value, np.generic | np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bytes):
            value = as_text(value)
        plain = isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value))
        if isinstance(value, list | np.ndarray) and 1 < len(numbers := _numbers(value)) <= longest:
            value, plain = numbers, all(map(math.isfinite, numbers))
        technical = str(name).startswith("_") or name in _STORAGE_ATTRS
        if plain and not technical and not _MISSING.fullmatch(str(name)):
            kept[str(name)] = value
    return kept
