"""The first step of a job, and its result."""

from dataclasses import dataclass, replace

import numpy as np

from qmdask.base.progress import log
from qmdask.base.record import Record
from qmdask.core.job.plan import Plan
from qmdask.core.model.info import Provenance
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import Centring
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.randomized import randomized_svd
from qmdask.core.passes.tree import kept, recalled
from qmdask.core.passes.tsqr import tsqr
from qmdask.snapshots import Layout
from qmdask.version import __version__


@dataclass(frozen=True)
class Decomposition:
    """The modes of the training data, and all that is needed to lift them."""

    modes: Modes
    centring: Centring
    layout: Layout
    provenance: Provenance

    def to_record(self) -> Record:
        centring = self.centring
        center = centring.center if isinstance(centring.center, np.ndarray) else None
        own = Record.of(center=center, inner_product=centring.inner_product)
        record = Record({"qmdask_version": __version__}) | self.provenance.to_record()
        return record | own | self.modes.to_record() | self.layout.to_record()

    @classmethod
    def from_record(cls, record: Record) -> "Decomposition":
        layout, provenance = Layout.from_record(record), Provenance.from_record(record)
        modes, weights = Modes.from_record(record), record.arrays.get("inner_product")
        center = record.arrays.get("center", provenance.center == "mean")
        centring = Centring(layout.bare(), center, weights, modes.scales)
        return cls(modes, centring, layout, provenance)


def run_decomposition(plan: Plan, matrix: CentredBlocks) -> Decomposition:
    """Decompose, with any scaling. What the checkpoints hold is not computed again."""
    checkpoints, matrix = matrix.checkpoints, replace(matrix, scaling=plan.inputs.scaling)
    single = plan.output.single_precision
    name = "decomposition-single" if single else "decomposition"
    if not (record := recalled(checkpoints, name)):
        if plan.sketch and not plan.is_exact:
            modes = randomized_svd(matrix, plan.sketch)
        else:
            modes = tsqr(matrix, single, plan.sketch.rank if plan.sketch else None)
        record = kept(checkpoints, name, modes.to_record())
    modes = Modes.from_record(record)
    modes = replace(modes, training=replace(modes.training, timeline=matrix.train.timeline))
    if modes.validation and matrix.validation:
        timed = replace(modes.validation, timeline=matrix.validation.timeline)
        modes = replace(modes, validation=timed)
    if plan.sketch:
        log.info("the randomized SVD discards %.3g of the energy", modes.discarded_energy)
    layout, centring = matrix.train.layout.loaded(), replace(matrix.centring, scales=modes.scales)
    return Decomposition(modes, centring, layout, _provenance(plan, modes))


def _provenance(plan: Plan, modes: Modes) -> Provenance:
    inputs, center = plan.inputs, plan.inputs.centring.center
    named, is_weighted = inputs.options.inner_product, inputs.centring.inner_product is not None
    return Provenance(
        source=inputs.train.description,
        snapshots=len(inputs.train.timeline),
        validation_snapshots=int(inputs.validation.shape[1]) if inputs.validation else 0,
        center=("mean" if center else "none") if isinstance(center, bool) else "reference",
        scale=None if modes.scales is None else inputs.options.scale,
        inner_product=named if is_weighted and isinstance(named, str) else is_weighted,
        svd=plan.route,
        sketch=plan.sketch,
        discarded_energy=modes.discarded_energy,
    )
