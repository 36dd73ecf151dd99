"""The one form in which things are stored, in Zarr stores and in checkpoints alike.

A thing that can be stored has ``to_record()``, and a class method ``from_record(record)`` that
finds its own entries among any others. docs/store.md lists the names, which can never change.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qmdask.base.arrays import Array

# The attribute that says which readers can open a store. A store has the oldest version that can
# hold its content, so that older releases open all that they can.
FORMAT = "qmdask_format"
PLAIN_FORMAT, EXTENDED_FORMAT = 1, 2
SHARDED_FORMAT = FULL_QUADRATIC_FORMAT = STUDY_FORMAT = 3
NORM_FORMAT = NEWEST_FORMAT = 4  # spectra with a random probe, and streams that choose their norm
VARYING_STEP_FORMAT = LSPG_FORMAT = 4


@dataclass(frozen=True)
class Record:
    """JSON attributes, and named numeric arrays that fit in memory and have one axis or more."""

    attributes: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, **arrays: Array | None) -> "Record":
        """A record of the arrays that are not None."""
        return cls({}, {name: array for name, array in arrays.items() if array is not None})

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def __or__(self, other: "Record") -> "Record":
        """The entries of both. Two dicts of one name are joined, and the newer format stands."""
        attributes = {**self.attributes, **other.attributes}
        for name, ours in self.attributes.items():
            if isinstance(ours, dict):
                attributes[name] = ours | attributes[name]
            elif name == FORMAT:
                attributes[name] = max(ours, attributes[name])
        return Record(attributes, {**self.arrays, **other.arrays})

    def prefixed(self, prefix: str) -> "Record":
        """The same record with ``prefix`` in front of each array's name."""
        return Record(self.attributes, {prefix + name: one for name, one in self.arrays.items()})

    def under(self, prefix: str) -> dict[str, Any]:
        """The arrays whose names start with ``prefix``, named without it."""
        found = (name for name in self.arrays if name.startswith(prefix))
        return {name.removeprefix(prefix): self.arrays[name] for name in found}
