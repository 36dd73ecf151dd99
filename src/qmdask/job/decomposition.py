"""The first step of a job, and its result."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from qmdask.arrays import Array
from qmdask.blockwise.blocks import CentredBlocks
from qmdask.blockwise.centring import Centring
from qmdask.blockwise.modes import Modes
from qmdask.blockwise.randomized import randomized_svd
from qmdask.blockwise.scaling import variable_scales
from qmdask.blockwise.tree import Checkpoints, remembered
from qmdask.blockwise.tsqr import tsqr
from qmdask.job.plan import Plan
from qmdask.progress import log
from qmdask.snapshots import Layout
from qmdask.storage.record import Record, prefixed
from qmdask.timeline import Timeline
from qmdask.version import __version__


@dataclass(frozen=True)
class Decomposition:
    """The modes of the training data, and all that is needed to lift them.

    Attributes:
        centring: with its scales.
        settings: how the data was prepared and decomposed, as JSON values.
    """

    modes: Modes
    centring: Centring
    layout: Layout
    settings: Mapping[str, Any]

    def to_record(self) -> Record:
        layout, coordinates = self.layout.encode()
        attributes = {"qmdask_version": __version__, "settings": self.settings, "layout": layout}
        centring = {
            name: getattr(self.centring, name) for name in ("center", "inner_product", "scales")
        }
        arrays = {name: value for name, value in centring.items() if isinstance(value, np.ndarray)}
        if timeline := self.modes.training.timeline:
            arrays |= prefixed("timeline_", timeline.to_arrays())
        return Record(
            attributes, arrays | self.modes.to_arrays() | prefixed("layout_", coordinates)
        )

    @classmethod
    def from_record(cls, record: Record) -> "Decomposition":
        arrays, settings = record.arrays, record.attributes["settings"]
        layout = Layout.decode(record.attributes["layout"], record.under("layout_"))
        center = arrays.get("center", settings["center"] == "mean")
        centring = Centring(
            layout.bare(), center, arrays.get("inner_product"), arrays.get("scales")
        )
        timeline = Timeline.from_arrays(record.under("timeline_"))
        return cls(Modes.from_arrays(arrays, timeline), centring, layout, settings)


def run_decomposition(
    plan: Plan, matrix: CentredBlocks, checkpoints: Checkpoints | None
) -> Decomposition:
    """Scale if asked, and decompose. What ``checkpoints`` holds is not computed again."""
    if plan.inputs.scaled:

        def measure() -> Mapping[str, Array]:
            return {"scales": variable_scales(matrix, checkpoints)}

        scales = remembered(checkpoints, "scales", measure)["scales"]
        matrix = replace(matrix, centring=replace(matrix.centring, scales=scales))

    def decompose() -> Mapping[str, Array]:
        if plan.sketch:
            return randomized_svd(matrix, plan.sketch, checkpoints).to_arrays()
        return tsqr(matrix, checkpoints).to_arrays()

    arrays = remembered(checkpoints, "decomposition", decompose)
    modes = Modes.from_arrays(arrays, matrix.train.timeline)
    if plan.sketch:
        log.info("the randomized SVD discards %.3g of the energy", modes.discarded_energy)
    return Decomposition(
        modes, matrix.centring, matrix.train.layout.loaded(), _settings(plan, modes)
    )


def _settings(plan: Plan, modes: Modes) -> dict[str, Any]:
    inputs, center = plan.inputs, plan.inputs.centring.center
    return {
        "source": inputs.train.description,
        "snapshots": len(inputs.train.timeline),
        "validation_snapshots": int(inputs.validation.shape[1]) if inputs.validation else 0,
        "center": ("mean" if center else "none") if isinstance(center, bool) else "reference",
        "scale": "std" if inputs.scaled else None,
        "inner_product": inputs.centring.inner_product is not None,
        "svd": plan.route,
        **(asdict(plan.sketch) if plan.sketch else {}),
        "discarded_energy": modes.discarded_energy,
    }
