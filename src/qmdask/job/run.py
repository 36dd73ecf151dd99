"""A job from its checks to its result, with a checkpoint after every step."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from qmdask.arrays import digest
from qmdask.blas import one_blas_thread
from qmdask.blockwise.blocks import CentredBlocks
from qmdask.blockwise.lift import Arrays, lift_factors
from qmdask.blockwise.rows import Source
from qmdask.errors import InputError, ResourceError
from qmdask.job.compacting import packing_for_fit
from qmdask.job.decomposition import Decomposition, run_decomposition
from qmdask.job.inputs import Inputs, Output, Preparation
from qmdask.job.lifting import check_lift, lift_to_memory, lift_to_store
from qmdask.job.plan import Plan, make_plan, require_memory_for_model
from qmdask.job.scratch import row_blocked
from qmdask.job.solving import Solved, describe, run_solve, settings_digest, warn_if_rank_limits
from qmdask.job.workers import check_shared, check_workers
from qmdask.model_info import ModelInfo
from qmdask.reduced.features import signature
from qmdask.reduced.settings import Settings
from qmdask.storage.checkpoints import CheckpointFolder
from qmdask.storage.draft import Draft
from qmdask.storage.record import write_record
from qmdask.version import __version__


@dataclass(frozen=True)
class Job:
    """A plan that has passed every check that can be made without reading or writing.

    Attributes:
        known: the decomposition, if the job starts from one.
        draft: the hold on the store, if there is one.
        token: a hash of the input and all settings.
    """

    plan: Plan
    output: Output
    known: Decomposition | None
    draft: Draft | None
    token: str

    @classmethod
    def prepare(
        cls,
        inputs: Inputs,
        options: Preparation,
        settings: Settings | None,
        output: Output,
        known: Decomposition | None = None,
    ) -> "Job":
        if settings:
            validation = known.modes.validation if known else inputs.validation
            settings.check_holdout(validation is not None)
        check_workers([part.access_check() for part in inputs.sets])
        rank = len(known.modes.singular_values) if known else None
        plan = make_plan(inputs, options, settings, rank)
        if settings is None:
            return cls(plan, output, known, None, "")
        least = plan.least_model_bytes(output.compact)
        if output.store is None:
            require_memory_for_model(least, settings.r or 1)
            return cls(plan, output, known, None, "")

        route = known.modes.singular_values if known else plan.sketch and vars(plan.sketch)
        key = digest(__version__, inputs.fingerprint(), route)
        token = digest(key, settings_digest(settings), output.compact)
        draft = Draft.inspect(output.store, "model", overwrite=output.overwrite, key=key, job=token)
        # A job that resumes has used part of its space. Each step checks what it still needs.
        if not (draft.finished or draft.work.exists()):
            staged = 0 if output.scratch else plan.summary()["staged_bytes"]
            advice = "" if output.compact else plan.advice(False)
            output.store.require_space(least + staged, "this fit", advice)
        return cls(plan, output, known, draft, token)

    @property
    def checkpoints(self) -> CheckpointFolder | None:
        return self.draft.checkpoints if self.draft else None

    @contextmanager
    def reading(self) -> Iterator[CentredBlocks]:
        """Take hold of the store, and stage the data if its chunks call for that."""
        inputs, blocking, draft = self.plan.inputs, self.plan.blocking, self.draft
        if draft:
            resumed = draft.work.exists()
            draft.begin()
            try:
                check_shared(draft.work, "store=")
            except ResourceError:
                if not resumed:
                    draft.abandon()
                raise
        work = draft.work if draft else None
        try:
            with row_blocked(inputs.sets, blocking.rows, self.output.scratch, work) as sets:
                yield CentredBlocks(
                    sets[0], sets[1] if inputs.validation else None, inputs.centring, blocking
                )
        except InputError:
            if draft:
                draft.step_aside()
            raise

    def decompose(self, matrix: CentredBlocks) -> Decomposition:
        return self.known or run_decomposition(self.plan, matrix, self.checkpoints)

    def solve(self, decomposition: Decomposition, settings: Settings) -> Solved:
        solved = run_solve(decomposition.modes, settings, self.checkpoints)
        if decomposition.settings["svd"] == "randomized":
            warn_if_rank_limits(decomposition.modes, solved.solution)
        return solved

    def lift(
        self,
        matrix: CentredBlocks,
        decomposition: Decomposition,
        settings: Settings,
        solved: Solved,
    ) -> tuple[ModelInfo, Mapping[str, Source]]:
        """Make V, W and the mean. With a store, the model is current there on return."""
        modes, features, draft = decomposition.modes, settings.features, self.draft
        solution = solved.solution
        matrix = replace(matrix, validation=None, centring=decomposition.centring)
        settled = {"r": solution.basis.shape[1], "holdout": solved.holdout}
        described = describe(settings) | settled | dict(decomposition.settings)
        described["compact"], packing = self.output.compact, None
        with one_blas_thread():  # a resumed job must find the same bits, whatever its threads
            if self.output.compact:
                dtype = np.result_type(matrix.train.dtype, np.float64)
                packing = packing_for_fit(solved, described, modes.singular_values, dtype)
            factors = lift_factors(modes, solution, features, packing)

        def info(sums: Arrays) -> ModelInfo:
            check_lift(modes, solution, features, factors, sums)
            custom = features.name == "custom"
            return ModelInfo(
                settings=described,
                job=self.token,
                layout=decomposition.layout,
                gamma=solution.gamma,
                singular_values=modes.singular_values,
                gram=sums["gram"],
                history=solution.history,
                indices=solution.indices,
                scales=decomposition.centring.scales,
                feature_signature=signature(features, factors.r) if custom else None,
                novelty=solved.novelty,
                compaction=packing.compaction if packing else None,
            )

        if draft is None:
            arrays, sums = lift_to_memory(matrix, factors)
            return info(sums), arrays
        name = draft.group(self.token, matrix.blocking.rows, factors.first, factors.second)
        group, done = draft.location / name, CheckpointFolder(draft.work / name)
        tall, sums = lift_to_store(matrix, factors, group, done)
        try:
            checked = info(sums)
        except InputError:
            draft.abandon(name)
            raise
        write_record(group, checked.to_record(), tall)
        draft.commit(name, tall.values())
        return checked, tall
