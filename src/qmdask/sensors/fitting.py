"""Fitting sensors: decompose, place the sensors, solve for their model, and lift."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from qmdask import wiring
from qmdask.base.arrays import Array, digest, real_rows
from qmdask.base.blas import one_blas_thread
from qmdask.base.checks import Count, checked
from qmdask.base.location import PathLike, StorageOptions
from qmdask.base.memory import require_memory
from qmdask.base.progress import showing, timed
from qmdask.core.job.inputs import DecompositionOptions, Scale
from qmdask.core.job.run import Job
from qmdask.core.job.solving import SmallModel, runner_for, settings_digest, suffices
from qmdask.core.passes.blocks import CentredBlocks
from qmdask.core.passes.centring import Centring
from qmdask.core.passes.modes import Modes
from qmdask.core.passes.tree import kept, recalled
from qmdask.core.solve.diagnostics import pod_errors
from qmdask.core.solve.history import History
from qmdask.core.solve.holdout import Holdout, relative
from qmdask.core.solve.named_maps import stored_map
from qmdask.core.solve.novelty import Novelty, support_of_samples
from qmdask.core.solve.scoring import USELESS, mean_error
from qmdask.core.solve.settings import HoldoutName, Settings, make_settings
from qmdask.errors import InputError, warn
from qmdask.sensors.encoder import SensorEncoder
from qmdask.sensors.estimators import Readings, Sample, SensorSearch, noisy_bytes
from qmdask.sensors.model import Sensors
from qmdask.sensors.placement import Criterion, SensorRows, place
from qmdask.sensors.request import SensorRequest, require_room, require_unmasked
from qmdask.spectrum import open_training

_EXAMPLES = 400  # training readings that a model keeps, to stand in for failed sensors
# Of the readings' fluctuations. A map that is fitted for so much also bears a hundred times more.
_LEAST_NOISE = 1e-4


@checked
def fit_sensors(
    data: Any,
    *,
    r: Count,
    sensors: Any,
    noise: float | Mapping[str, float] | None = None,
    allowed: Any = None,
    features: Literal["quadratic", "full-quadratic"] = "quadratic",
    holdout: HoldoutName = "auto",
    guard: bool = True,
    validation: Any = None,
    scale: Scale | None = "auto",
    inner_product: Any = "auto",
    compact: bool = False,
    store: PathLike | None = None,
    overwrite: bool = False,
    scratch: PathLike | None = None,
    storage_options: StorageOptions = None,
    progress: bool | None = None,
) -> Sensors:
    """Place sensors, and fit the map from their readings to whole fields, in three passes.

    Held-out snapshots choose between a quadratic manifold of dimension r, a linear regression, and
    gappy POD of every size. The options from ``holdout`` on are those of `fit`.

    Args:
        data: whatever `fit` takes.
        r: the dimension of the quadratic manifold.
        sensors: how many to place, or your own: whole numbers for rows, or (m, d) positions. A
            position reads every allowed variable and component in its cell, or at the nearest
            point. A pandas table such as `Sensors.table` can name a variable and a component.
        noise: the standard deviation of a reading in the data's units, or one for each variable.
            By default it is 1e-4 of the readings' fluctuations. 0 fits a map for exact readings,
            which may magnify even their rounding.
        allowed: where sensors may be: names of variables, a mask, or a mask for each variable.
        features: the manifold's map h, as in `fit`.

    Returns:
        The sensors and their model. Its repr sets its held-out error beside gappy POD's.

    Raises:
        InputError: a sensor is masked or not allowed, or the data cannot judge the sensors. The
            errors of `fit` apply too.

    References:
        The quadratic decoder's coordinates are selected as in arXiv 2403.06732, Algorithm 1.

    Examples:
        >>> import numpy as np, qmdask as qm
        >>> x, t = np.linspace(0, 1, 500)[:, None], np.linspace(0.3, 0.7, 200)
        >>> wave = np.exp(-100 * (x - t) ** 2)
        >>> found = qm.fit_sensors(wave[:, ::2], r=6, sensors=8)
        >>> z = found.encode(wave[found.rows, 51])
        >>> np.allclose(found.decode(z, lazy=False), wave[:, 51], atol=1e-4)
        True
    """
    settings = make_settings(r=r, features=features, holdout=holdout, guard=guard)
    options = DecompositionOptions(validation, scale, inner_product)
    output = wiring.output_kind(compact).of(store, overwrite, scratch, storage_options)
    with showing(progress):
        inputs, known = open_training(data, options, storage_options)
        if known and known.modes.validation is not None:
            raise InputError(
                "A Spectrum does not keep what sensors read of its validation snapshots. Pass "
                "the snapshots themselves, with validation=."
            )
        request = SensorRequest.of(inputs.train, sensors, allowed, noise)
        if r > request.count * (1 + (inputs.train.dtype.kind == "c")):
            raise InputError(f"{request.count} sensors cannot fix r={r} coordinates. Lower r.")
        if request.noise is None or request.noise.any():
            advice = "Lower r: the work grows with its fourth power."
            require_memory(noisy_bytes(r), f"A fit to noisy readings at r={r}", advice)
        job = Job.prepare(inputs, settings, output, known, request.token)
        if finished := job.finished_before():
            return Sensors(wiring.read_model(finished, SensorEncoder.from_record))
        with job.reading() as blocks:
            for decomposition in job.decompositions(blocks):
                scaled = replace(blocks, centring=decomposition.centring)
                solved = _solve_sensors(scaled, decomposition.modes, request, settings)
                if suffices(decomposition, solved):
                    break
            return Sensors(job.lift(blocks, decomposition, solved))


def _solve_sensors(
    matrix: CentredBlocks, modes: Modes, request: SensorRequest, settings: Settings
) -> SmallModel:
    """Place the sensors in one pass, and fit their model. ``matrix`` must have its scales."""
    name = digest(request.token, modes.singular_values)
    result = f"sensors-{digest(name, settings_digest(settings))}"
    if record := recalled(matrix.checkpoints, result):
        encoder = SensorEncoder.from_record(record)
        solved = SmallModel.from_record(record, stored_map(record), encoder)
    else:
        with one_blas_thread():
            sets = _sensor_sets(matrix, modes, request, f"place-{name}")
        with timed("solve"):
            noise = _least_noise(matrix, sets) if request.noise is None else request.noise
            solved = _solve(matrix, modes, sets, noise, settings)
        kept(matrix.checkpoints, result, solved.to_record())
    assert solved.history.verdict
    if (share := solved.history.verdict[0] / solved.history.verdict[2]) > USELESS:
        warn(
            f"These sensors leave an error of {share:.2g} of the fluctuations on held-out "
            "snapshots, which is hardly better than the mean. Add sensors or snapshots."
        )
    return solved


def _sensor_sets(
    matrix: CentredBlocks, modes: Modes, request: SensorRequest, prefix: str
) -> list[SensorRows]:
    """The candidate sets of sensors, with their values in the training, then validation, data."""
    rows, noise = request.rows, request.noise
    if noise is None:
        noise = np.zeros(len(matrix.centring.layout.fields))
    criterion = Criterion.of(matrix, modes, request.count, noise) if rows is None else None
    sets = place(matrix, request.allowed, criterion, prefix)
    if rows is None:
        require_room(request.count, len(sets[0].rows))
    else:
        require_unmasked(matrix.centring.layout, np.setdiff1d(rows, sets[0].rows))
        order = np.searchsorted(sets[0].rows, rows)
        sets = [SensorRows(rows, sets[0].mean[order], sets[0].lost[order], sets[0].values[order])]
    if not any(one.values.any() for one in sets):
        raise InputError("The snapshots never change where the sensors may be. Move the sensors.")
    k = matrix.k
    return [
        replace(one, values=np.hstack([matrix.to_snapshots(one.values[:, :k]), one.values[:, k:]]))
        for one in sets
    ]


def _least_noise(matrix: CentredBlocks, sets: list[SensorRows]) -> Array:
    """(variables,) the noise to fit for if none is given, from the size of the readings."""
    layout, k = matrix.centring.layout, len(matrix.train.timeline)
    variables = layout.variable_numbers(np.concatenate([one.rows for one in sets]))
    variances = np.concatenate([one.values[:, :k].var(axis=1) for one in sets])
    sums, counts = (np.bincount(variables, one, len(layout.fields)) for one in (variances, None))
    return _LEAST_NOISE * np.sqrt(sums / np.maximum(counts, 1))


def _solve(
    matrix: CentredBlocks, modes: Modes, sets: list[SensorRows], noise: Array, settings: Settings
) -> SmallModel:
    training, centring, k = modes.training, matrix.centring, len(modes.training.energy)
    holdout = Holdout.of(training, modes.validation, settings.holdout).with_rank(1)
    if not holdout.folds:
        raise InputError("There are too few snapshots to judge sensors by. Give four or more.")
    readings = [_readings(one, centring, noise, k) for one in sets]
    with runner_for(modes, settings) as runner:
        search = SensorSearch(holdout, readings)
        best, pod = search.best(settings.largest_r, settings.features, runner)
        sensors, own = sets[best.placement], readings[best.placement]
        sample = Sample(training.values, own.values[:, :k], own.noise)
        found, noisy = best.recipe.fit(sample), best.recipe.with_noise_drawn(sample)
        decoder, gamma = found.decoder, found.gamma * k
        z, few = found.encoder @ sample.readings, sample.thinned(_EXAMPLES)
        novelty = Novelty(
            support_of_samples(found.encoder @ noisy.readings, k, decoder.features, gamma)
        )
        error = k * found.squared_errors(noisy).mean() + training.outside.sum()
        encoder = SensorEncoder(
            sensors.rows,
            sensors.mean,
            noise[centring.layout.variable_numbers(sensors.rows)],
            matrix=found.encoder / own.units,
            examples=few.noisy(1, seed=3).readings[:, : few.k] * own.units[:, None],
            triangle=np.linalg.qr(np.hstack([decoder.basis, decoder.weights])).R,
            gappy_size=np.array([pod.recipe.size]),
        )
    history = History(
        training_error=relative(np.array([error]), [training]),
        pod_error=pod_errors(training, len(z)),
        training_z=z[:6],
        held_out_error=holdout.relative(best.errors[None]),
        held_out_pod_error=holdout.relative(pod.errors[None]),
        held_out_mean_error=np.array([mean_error(holdout)]),
    )
    return SmallModel(decoder, encoder, z, gamma, history | holdout.notes, novelty, holdout.kind)


def _readings(sensors: SensorRows, centring: Centring, noise: Array, k: int) -> Readings:
    """The scaled readings of a set. What the data has discarded of them counts as noise."""
    variables = centring.layout.variable_numbers(sensors.rows)
    parts = 1 + np.iscomplexobj(sensors.values)
    units = np.tile(centring.divisors[variables], parts)
    spread = np.tile(np.hypot(noise[variables], np.sqrt(sensors.lost / (parts * k))), parts)
    return Readings(real_rows(sensors.values) / units[:, None], spread / units, units)
