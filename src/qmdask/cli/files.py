"""The files that commands read and write beside models."""

import csv
import io
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qmdask import engine
from qmdask.arrays import Array
from qmdask.errors import InputError
from qmdask.job.workers import check_shared
from qmdask.location import Location
from qmdask.storage.outputs import check_output, group_attributes, replacing
from qmdask.text import printable

_MARK = "qmdask_decoded"


def read_array(path: str, storage_options: Mapping[str, Any] | None) -> Array:
    location = Location.of(path, storage_options)
    try:
        return np.lib.format.read_array(io.BytesIO(location.read()), allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"Cannot read {location}: {error}. Give a .npy file, as numpy.save writes it."
        ) from error


def vacant_file(
    path: str, suffix: str, overwrite: bool, storage_options: Mapping[str, Any] | None
) -> Location:
    """Refuse an output file before the work, not after it."""
    location = Location.of(path, storage_options)
    if not location.url.lower().endswith(suffix) or location.names():
        raise InputError(f"The output must be a file whose name ends in {suffix}, not {location}.")
    check_output(location, "a file", is_ours=location.exists(), overwrite=overwrite)
    return location


def write_table(table: pd.DataFrame, location: Location) -> None:
    """Write a CSV file. A name that a spreadsheet would run as a formula gets an apostrophe."""
    names = table["variable"].map(printable).str.replace(r"^(?=\s*[-+=@])", "'", regex=True)
    text = table.assign(variable=names).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC)
    location.write(text.encode())


def write_fields(fields: xr.Dataset, location: Location, overwrite: bool) -> None:
    """Write a Zarr store that xarray opens."""
    is_ours = _MARK in group_attributes(location)
    check_output(location, "the output of decode", is_ours=is_ours, overwrite=overwrite)
    location.require_space(fields.nbytes, "the decoded fields")
    with replacing(location) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        store: Any = draft.store()
        # Chunks that a killed job never wrote to object storage then read as NaN.
        encoding = {name: {"fill_value": np.nan} for name in fields.data_vars}
        writes = fields.assign_attrs({_MARK: 1}).to_zarr(
            store, mode="w-", encoding=encoding, write_empty_chunks=True, compute=False
        )
        check_shared(draft, "--output")
        engine.compute([writes], "decode")
