"""The first step of a job, and its result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from qmdask.base.arrays import digest
from qmdask.base.progress import log
from qmdask.base.record import Record
from qmdask.base.threads import on_cores
from qmdask.base.timeline import Timeline
from qmdask.core.job.plan import Plan
from qmdask.core.job.shortcuts import is_promising, may_reach, modes_before_tail
from qmdask.core.model.info import Provenance
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import Centring
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.randomized import randomized_svd
from qmdask.core.passes.sketch import sketched_modes
from qmdask.core.passes.tree import kept, recalled
from qmdask.core.passes.tsqr import tsqr
from qmdask.core.solve.settings import Settings
from qmdask.errors import tolerant
from qmdask.snapshots import Layout
from qmdask.version import __version__


@dataclass(frozen=True)
class Decomposition:
    """The modes of the training data, and all that is needed to lift them.

    Attributes:
        is_literal: whether ``svd="tsqr"`` was asked for, so that no solve may take a shortcut.
    """

    modes: Modes
    centring: Centring
    layout: Layout
    provenance: Provenance
    is_literal: bool

    def modes_for(self, settings: Settings) -> Modes:
        """The modes as a solve is to see them, with a tail where that saves time."""
        training = self.modes.training
        leading = None if self.is_literal else modes_before_tail(settings, len(training.values))
        return replace(self.modes, training=replace(training, leading=leading))

    def to_record(self) -> Record:
        centring = self.centring
        center = centring.center if isinstance(centring.center, np.ndarray) else None
        own = Record.of(center=center, inner_product=centring.inner_product)
        record = Record({"qmdask_version": __version__, "is_literal": self.is_literal})
        record |= self.provenance.to_record()
        return record | own | self.modes.to_record() | self.layout.to_record()

    @classmethod
    def from_record(cls, record: Record) -> "Decomposition":
        layout, provenance = Layout.from_record(record), Provenance.from_record(record)
        modes, weights = Modes.from_record(record), record.arrays.get("inner_product")
        modes = modes.along(modes.training.timeline or Timeline.of(len(modes.training.energy)))
        center = record.arrays.get("center", provenance.center == "mean")
        centring = Centring(layout.bare(), center, weights, modes.scales)
        return cls(modes, centring, layout, provenance, record.attributes.get("is_literal", True))


def decompositions(
    plan: Plan, matrix: CentredBlocks, leading: int | None
) -> Iterator[Decomposition]:
    """Decompose, with any scaling, by each of the plan's routes in turn.

    Args:
        leading: the modes that the exact route must tell apart, if not all.
    """
    matrix = replace(matrix, scaling=plan.inputs.scaling)
    if plan.dearer:
        if sketched := _sketched(plan, matrix):
            yield sketched
        plan = plan.dearer
        matrix = replace(matrix, blocking=plan.blocking)
        log.info("a sketch discards too much of this data, so the route is now %s", plan.route)

    single, sketch = plan.output.single_precision, plan.sketch
    if sketch is None:
        route = partial(tsqr, matrix, single, leading=leading)
    elif plan.is_exact:
        route = partial(tsqr, matrix, single, most=sketch.rank)
    else:
        route = partial(randomized_svd, matrix, sketch)
    found = _resumed(plan, matrix, digest(single, leading, sketch and vars(sketch)), route)
    assert found
    yield found


def _sketched(plan: Plan, matrix: CentredBlocks) -> Decomposition | None:
    """The plan's first try, unless it is clear before any solve that it will not suffice."""
    settings, sketch = plan.settings, plan.sketch
    assert settings
    assert sketch
    promising = partial(is_promising, settings, sketch.rank, matrix.k)
    route = partial(sketched_modes, matrix, sketch, promising)
    found = _resumed(plan, matrix, digest(vars(sketch)), route)
    return found if found and may_reach(found.modes, settings) else None


def _resumed(
    plan: Plan, matrix: CentredBlocks, key: str, route: Callable[[], Modes | None]
) -> Decomposition | None:
    """The result of a route, which is not taken again if the checkpoints hold that."""
    name = f"decomposition-{key}"
    if not (record := recalled(matrix.checkpoints, name)):
        with on_cores(), tolerant(matrix.train.doubts is not None) as doubts:
            modes = route()
        if modes is None:
            return None
        record = kept(matrix.checkpoints, name, modes.to_record() | Record({"doubts": doubts}))
    modes = Modes.from_record(record).along(matrix.train.timeline)
    if modes.validation and matrix.validation:
        timed = replace(modes.validation, timeline=matrix.validation.timeline)
        modes = replace(modes, validation=timed)
    if plan.sketch:
        log.info("rank %d discards %.3g of the energy", plan.sketch.rank, modes.discarded_energy)
    layout, centring = matrix.train.layout.loaded(), replace(matrix.centring, scales=modes.scales)
    is_literal = plan.inputs.options.svd == "tsqr"
    provenance = _provenance(plan, modes, record.attributes["doubts"])
    return Decomposition(modes, centring, layout, provenance, is_literal)


def _provenance(plan: Plan, modes: Modes, doubts: list[str]) -> Provenance:
    earlier = [part.doubts for part in plan.inputs.sets if part.doubts is not None]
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
        doubts=[*chain(*earlier, doubts)] if earlier else None,
    )
