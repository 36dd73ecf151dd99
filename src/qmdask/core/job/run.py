"""A job from its checks to its result, with a checkpoint after every step."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from qmdask.base.arrays import digest
from qmdask.base.location import Location
from qmdask.base.progress import log
from qmdask.base.threads import on_cores
from qmdask.base.workers import check_shared, check_workers
from qmdask.core.job.decomposition import Decomposition, decompositions
from qmdask.core.job.inputs import Inputs, Output
from qmdask.core.job.lifting import check_lift, lift_to_memory, lift_to_store, with_sums
from qmdask.core.job.plan import Plan, make_plan, require_memory_for_model
from qmdask.core.job.solving import SmallModel, settings_digest, warn_if_rank_limits
from qmdask.core.model.export import warn_of_suffix
from qmdask.core.model.info import ModelInfo, ModelParts
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.lift import Factors
from qmdask.core.passes.weights import Weights
from qmdask.core.solve.settings import Settings
from qmdask.errors import InputError, ResourceError
from qmdask.snapshots.staging import row_blocked
from qmdask.storage.checkpoints import Checkpoints
from qmdask.storage.draft import Draft
from qmdask.storage.groups import write_record
from qmdask.version import __version__


@dataclass(frozen=True)
class Job:
    """A plan that has passed every check that can be made without reading or writing.

    Attributes:
        known: the decomposition, if the job starts from one.
        draft: the store that the job writes to, if there is one.
        token: a hash of the input and all settings.
    """

    plan: Plan
    known: Decomposition | None
    draft: Draft | None = None
    token: str = ""

    @classmethod
    def prepare(
        cls,
        inputs: Inputs,
        settings: Settings | None,
        output: Output,
        known: Decomposition | None = None,
        request: str | None = None,
    ) -> "Job":
        """Plan and check a job. ``request`` is a hash of any options that the settings lack."""
        if settings:
            validation = known.modes.validation if known else inputs.validation
            settings.check_holdout(validation is not None)
        check_workers([part.access_check() for part in inputs.sets])
        rank = len(known.modes.singular_values) if known else None
        plan = make_plan(inputs, settings, output, rank)
        if settings is None:
            return cls(plan, known)
        least = plan.least_model_bytes()
        if output.store is None:
            require_memory_for_model(least, settings.r or 1)
            return cls(plan, known)

        asked = None if plan.dearer else plan.sketch and vars(plan.sketch)
        route = known.modes.singular_values if known else asked
        key = digest(__version__, inputs.fingerprint(), route)
        svd = inputs.options.svd, inputs.options.sketch_options
        token = digest(key, svd, settings_digest(settings), type(output).__name__, request)
        draft = Draft.inspect(output.store, "model", overwrite=output.overwrite, key=key, job=token)
        warn_of_suffix(output.store)
        # A job that resumes has used part of its space. Each step checks what it still needs.
        if not (draft.finished or draft.work.exists()):
            staged = 0 if output.scratch else plan.summary()["staged_bytes"]
            output.store.require_space(least + staged, "this fit", plan.size_advice())
        return cls(plan, known, draft, token)

    def finished_before(self) -> Location | None:
        """The job's store, if an earlier attempt was killed only after its model was current."""
        if not (self.draft and self.draft.finished):
            return None
        self.draft.tidy()
        return self.draft.location

    @contextmanager
    def reading(self) -> Iterator[CentredBlocks]:
        """Mark the job as started in its store, and stage the data if its chunks call for that."""
        inputs, blocking, draft = self.plan.inputs, self.plan.blocking, self.draft
        for note in self.plan.notes():
            log.info("%s", note)
        if draft:
            resumed = draft.work.exists()
            draft.begin()
            try:
                check_shared(draft.work, "store=")
            except ResourceError:
                if not resumed:
                    draft.abandon()
                raise
        work, scratch = draft.work if draft else None, self.plan.output.scratch
        try:
            wanted = inputs.staged(blocking.band_rows)
            with row_blocked(inputs.sets, blocking.band_rows, scratch, work, wanted) as sets:
                checkpoints = draft.checkpoints if draft else None
                yield replace(inputs.blocks(sets, blocking), checkpoints=checkpoints)
        except InputError:
            if draft:
                draft.step_aside()
            raise

    def decompositions(self, matrix: CentredBlocks, tail: bool = False) -> Iterator[Decomposition]:
        """Ever dearer decompositions. ``tail`` allows one from which only a ridge fit lifts."""
        if self.known:
            return iter([self.known])
        return decompositions(self.plan, matrix, self.plan.leading_modes if tail else None)

    def lift(
        self, matrix: CentredBlocks, decomposition: Decomposition, solved: SmallModel
    ) -> ModelParts:
        """Make V, W and the mean. With a store, the model is current there on return."""
        warn_if_rank_limits(self.plan, decomposition, solved)
        modes, info, draft = decomposition.modes, self._info(decomposition, solved), self.draft
        matrix = replace(matrix, validation=None, centring=decomposition.centring)
        dtype = np.result_type(matrix.train.dtype, np.float64)
        with on_cores():  # a resumed job must find the same bits, whatever its threads
            writer = self.plan.output.writer(info, solved.decoder.weights, dtype)
            factors = Factors.of(matrix, modes, solved.decoder, solved.z, solved.gamma, writer)
        info = replace(info, weights=writer.weights)
        if draft is None:
            arrays, sums = lift_to_memory(matrix, factors)
            check_lift(matrix, modes, solved, factors.samples, sums)
            return ModelParts.of(with_sums(info, modes, sums), arrays)

        name = draft.group(self.token, matrix.blocking.rows, factors.first, factors.second)
        group, done = draft.location / name, Checkpoints(draft.work / name)
        tall, sums = lift_to_store(matrix, factors, group, done)
        try:
            check_lift(matrix, modes, solved, factors.samples, sums)
        except InputError:
            draft.abandon(name)
            raise
        info = with_sums(info, modes, sums)
        write_record(group, info.to_record(), tall)
        draft.commit(name, tall.values())
        return ModelParts.of(info, tall)

    def _info(self, decomposition: Decomposition, solved: SmallModel) -> ModelInfo:
        """All that is known of the model before the lift."""
        assert self.plan.settings
        r, features = solved.decoder.r, solved.decoder.features
        settled = replace(self.plan.settings, r=r, features=features, feature_search=None)
        modes = decomposition.modes
        if modes.converged is not None:  # a model's own modes have a size, converged or not
            own = r if solved.indices is None else solved.indices.max() + 1
            modes = replace(
                modes, singular_values=modes.singular_values[: max(modes.converged, own)]
            )
        return ModelInfo(
            settings=replace(settled, holdout=solved.holdout),
            provenance=replace(decomposition.provenance, discarded_energy=modes.discarded_energy),
            job=self.token,
            layout=decomposition.layout,
            gamma=solved.gamma,
            singular_values=modes.singular_values,
            gram=np.eye(r),
            history=solved.history,
            indices=solved.indices,
            scales=decomposition.centring.scales,
            novelty=solved.novelty,
            encoder=solved.encoder,
            weights=Weights(),
        )
