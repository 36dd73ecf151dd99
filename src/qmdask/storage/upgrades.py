"""Brings the record of a model or a reduced model from any release to the form of this one."""

import numpy as np

from qmdask.base.record import Record


def upgraded_model(record: Record) -> Record:
    """The first release had no ``centered_tol``, and did not record what judged a fit.

    Its models also lack the novelty and the first training coordinates, which no upgrade can
    supply. Any other model from before the guard gets it.
    """
    guard = bool(record.under("novelty_"))
    return Record({"settings": {"holdout": None, "centered_tol": None, "guard": guard}}) | record


def upgraded_reduced_model(record: Record) -> Record:
    """Format 2 did not record the unit of time, and format 3 kept no error for each run."""
    method, settings = record.attributes["method"], record.attributes.get("settings", {})
    if method == "learn":
        clock = "steps" if settings["dt"] == 1 else "seconds"
        missing = {"clock": clock, "breaks": 0, "resampled": 0, "shared_start": False}
        record = Record({"settings": missing | {"names": None}}) | record
    elif method == "interpolate":
        record = Record({"settings": {"one_by_one": True, "resampled": 0}}) | record
        record = Record.of(parameters=record["seen_places"]) | record
    if method == "lspg" or "parameters" not in record.arrays or record.under("expected_"):
        return record
    values, (held_out, alone, *replayed) = record["parameters"], record["seen_errors"][:, 0]
    groups = np.unique(values[np.ptp(values, axis=1) > 0][0], return_inverse=True)[1][None]
    evidence = Record.of(
        own=np.full(groups.shape[1], max([alone, *replayed])),
        held_out=np.full(groups.shape, held_out),
        groups=groups,
        coverage=np.ones(groups.shape, bool),
    )
    return evidence.prefixed("expected_") | record
