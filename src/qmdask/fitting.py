"""Fitting a manifold: decompose, solve, lift."""

from collections.abc import Sequence
from typing import Any, Literal

from qmdask import wiring
from qmdask.base.checks import Count, Natural, Positive, Share, checked
from qmdask.base.location import PathLike, StorageOptions
from qmdask.base.progress import showing
from qmdask.core.job.inputs import DecompositionOptions, Output, Scale, SvdName
from qmdask.core.job.run import Job
from qmdask.core.job.solving import run_solve, suffices
from qmdask.core.solve.settings import HoldoutName, MethodName, Settings
from qmdask.manifold import QuadraticManifold
from qmdask.spectrum import Spectrum, open_training


@checked
def fit(
    data: Any,
    *,
    r: Count | None = None,
    tol: Share | None = None,
    centered_tol: Share | None = None,
    max_r: Count | None = None,
    method: MethodName = "greedy",
    gamma: Literal["auto"] | float | Sequence[float] = "auto",
    candidates: Count | None = None,
    features: Any = "quadratic",
    kernel: dict[str, Any] | None = None,
    iterations: Count | None = None,
    convergence: Positive | None = None,
    holdout: HoldoutName = "auto",
    guard: bool = True,
    validation: Any = None,
    scale: Scale | None = "auto",
    inner_product: Any = "auto",
    center: Any = True,
    svd: SvdName = "auto",
    rank: Count | None = None,
    oversampling: Natural | None = None,
    power_iterations: Natural | None = None,
    seed: Natural | None = None,
    compact: bool = False,
    store: PathLike | None = None,
    overwrite: bool = False,
    scratch: PathLike | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> QuadraticManifold:
    """Fit the manifold mean + V z + W h(z) to snapshots, in two passes over them.

    The work runs on the current ``distributed.Client`` if there is one, else on local threads.
    The options from ``validation`` to ``seed`` are those of `decompose`.

    Args:
        data: whatever `open_snapshots` takes, a `Stream`, or a `Spectrum` to save the first pass.
        r: the dimension of z.
        tol: in place of r, the held-out relative error that the smallest r is to reach.
        centered_tol: like ``tol``, but relative to the fluctuations about the mean over time.
        max_r: where the search for ``tol`` gives up; 50 by default.
        method: "greedy" (the paper's Algorithm 1), "refined", "leading", "alternating" or "pod".
        gamma: the ridge parameter in ‖residual‖² + γ‖W‖². "auto" and a list of values are judged
            on ``validation``, or else on training snapshots that are held out.
        candidates: how many modes each step tries; 10·r by default.
        features: the map h: "quadratic" as in the paper, "full-quadratic" for the same products
            less their constant and linear trends, "kernel", "auto" for the best of those three on
            held-out snapshots, "polynomial-D", "powers-D", a function from (r, k) to (p, k) arrays,
            or an object with such ``values`` and a (k, p, r) ``jacobian``.
        kernel: what to fix of a kernel, instead of choosing it: "function" ("gaussian" or
            "matern"), "width" in median distances, "scaling" ("none" or "std"), "quadratic" to
            add those features, and the most "centres" (1000).
        iterations: the budget of "refined" and "alternating".
        convergence: the change at which "alternating" stops.
        holdout: the training snapshots that judge γ, ``tol`` and "refined" if there is no
            ``validation``: "interleaved" ones, whole "runs", or the "tail" of each run. "auto"
            takes "runs" if the data has several, and else "interleaved".
        guard: damp, for each z, the directions of h(z) that the training data cannot support.
            Nothing changes among the training data. False gives the bare map everywhere.
        compact: keep W as few columns of the smallest number type that cost at most 2% of the
            error. The model does all that another does.
        store: a path or URL for the model. A fit that was stopped resumes from what is there.
            Without it, the model is held in memory.
        overwrite: replace a qmdask model at ``store``, once the new one is whole.
        scratch: a place for the row-blocked copy of time-chunked data; ``store`` by default.
        storage_options: fsspec's options for every URL among the arguments.
        progress: whether to draw progress bars. By default they show in terminals and notebooks.

    Returns:
        The model. Its repr sets its held-out error beside POD's.

    Raises:
        InputError: an option or the data is not usable, or no r reaches the tolerance.
        StoreError: ``store`` is in the way, or cannot be written.
        ResourceError: memory, disk or the cluster is not up to the job.

    References:
        Schwerdtner and Peherstorfer, "Greedy construction of quadratic manifolds for nonlinear
        dimensionality reduction and nonlinear model reduction", arXiv 2403.06732, Algorithm 1.

    Examples:
        >>> import numpy as np, qmdask as qm
        >>> x, t = np.linspace(0, 1, 500)[:, None], np.linspace(0.2, 0.8, 100)
        >>> wave = np.exp(-200 * (x - t) ** 2)
        >>> qm.fit(wave[:, ::2], r=6).relative_error(wave[:, 1::2]) < 1e-3
        True
    """
    settings = wiring.solve_settings(
        r=r, tol=tol, centered_tol=centered_tol, max_r=max_r, method=method, gamma=gamma,
        candidates=candidates, features=features, kernel=kernel, iterations=iterations,
        convergence=convergence, holdout=holdout, guard=guard,
    )  # fmt: skip
    options = DecompositionOptions(
        validation, scale, inner_product, center, svd, rank, oversampling, power_iterations, seed
    )
    output = wiring.output_kind(compact).of(store, overwrite, scratch, storage_options)
    with showing(progress):
        inputs, known = open_training(data, options, storage_options)
        return run_fit(Job.prepare(inputs, settings, output, known), settings)


def run_fit(job: Job, settings: Settings) -> QuadraticManifold:
    """The paper's Algorithm 1. Only its first step and its last see all n rows."""
    if store := job.finished_before():
        own = None if settings.feature_search else settings.features
        return QuadraticManifold(wiring.with_features(wiring.read_model(store), own, store))
    with job.reading() as blocks:
        # The SVD S = U·Σ·Ψᵀ of the centred snapshots, without forming U. The cheapest comes first.
        for decomposition in job.decompositions(blocks, tail=True):
            # Select r columns of U greedily, and fit the weights to them, all on Σ·Ψᵀ.
            solved = run_solve(decomposition, settings, blocks.checkpoints)
            if suffices(decomposition, solved):
                break
        # V = U·basis and W = U·weights, from S once more.
        return QuadraticManifold(job.lift(blocks, decomposition, solved))


@checked
def decompose(
    data: Any,
    *,
    validation: Any = None,
    scale: Scale | None = "auto",
    inner_product: Any = "auto",
    center: Any = True,
    svd: SvdName = "auto",
    rank: Count | None = None,
    oversampling: Natural | None = None,
    power_iterations: Natural | None = None,
    seed: Natural | None = None,
    scratch: PathLike | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> Spectrum:
    """Make the first pass of a fit, for diagnostics and for any number of fits.

    Args:
        data: whatever `open_snapshots` takes, or a `Stream`.
        validation: snapshots to judge by. They are read in the same pass.
        scale: "std" divides each variable by the root mean square of its fluctuations. "auto" does
            so if the variables' units differ, or if their fluctuations differ a hundredfold, and
            gives like variables one scale. None scales nothing.
        inner_product: a positive weight for each point, or "volume" for the volumes of a mesh's
            cells, or those around the points of a mesh or grid. "auto" takes those, with a mean
            of 1, if the data has an uneven mesh or grid. With None, all points count alike.
        center: True for the mean over time, False for none, or a reference state.
        svd: "tsqr" is exact and takes one pass. "randomized" takes ``power_iterations + 1``.
            In `fit`, "auto" takes the cheapest route that passes a check by the model's error.
            Here it is "tsqr", unless that cannot fit or is far slower, and then it warns.
        rank: how many modes the randomized SVD keeps: 500 here, and m + r + p in `fit`.
        oversampling: its extra columns; 20 by default.
        power_iterations: 1 by default.
        seed: 0 by default.
        scratch: a place for the row-blocked copy of time-chunked data.
        storage_options: fsspec's options for every URL among the arguments.
        progress: whether to draw progress bars. By default they show in terminals and notebooks.

    Returns:
        The singular values and the small coordinates. `fit` takes them in place of the data.

    Raises:
        InputError: an option or the data is not usable.
        ResourceError: memory, disk or the cluster is not up to the job.

    References:
        The solves on the small coordinates follow arXiv 2403.06732, Section 3.2.
    """
    options = DecompositionOptions(
        validation, scale, inner_product, center, svd, rank, oversampling, power_iterations, seed
    )
    kind, data = wiring.inputs_kind(data, storage_options)
    inputs = kind.open(data, options, storage_options)
    job = Job.prepare(inputs, None, Output.of(None, False, scratch, storage_options))
    with showing(progress), job.reading() as blocks:
        return Spectrum(next(job.decompositions(blocks)), (kind, inputs.train))
