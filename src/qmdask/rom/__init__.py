"""Reduced models, which give a model's coordinates without snapshots."""

from collections.abc import Callable
from typing import Any, get_args

from qmdask.base.checks import checked
from qmdask.base.location import Location, PathLike, StorageOptions
from qmdask.errors import PredictionError
from qmdask.manifold import QuadraticManifold
from qmdask.rom.base import stored_part
from qmdask.rom.equations import Galerkin, galerkin
from qmdask.rom.learning import learn
from qmdask.rom.least_squares import Lspg, lspg
from qmdask.rom.parametric import Interpolation, interpolate
from qmdask.rom.time_step import LearntStep
from qmdask.storage.groups import current_group, read_record
from qmdask.storage.upgrades import upgraded_reduced_model

__all__ = ["PredictionError", "galerkin", "interpolate", "learn", "load", "lspg"]

_AnyKind = Galerkin | LearntStep | Interpolation | Lspg
_KINDS: dict[str, type[_AnyKind]] = {kind.method: kind for kind in get_args(_AnyKind)}


@checked
def load(
    path: PathLike | Location,
    *,
    model: QuadraticManifold | None = None,
    rhs: Callable[..., Any] | None = None,
    forcing: Callable[..., Any] | None = None,
    equations: Callable[..., Any] | None = None,
    storage_options: StorageOptions = None,
) -> Galerkin | LearntStep | Interpolation | Lspg:
    """Open a saved reduced model. Code is never stored, so pass the functions that it had again.

    Args:
        model: the model that it was made for, which is then checked. It is needed only if it has
            a feature map of your own.
        rhs: as in `galerkin`.
        forcing: the function of t in ``forcing=``.
        equations: as in `lspg`. Only its predictions need them.

    Returns:
        What `galerkin`, `lspg`, `learn` or `interpolate` had made.

    Raises:
        StoreError: the path holds no finished reduced model, or it is damaged.
        InputError: a function is missing or not needed, or ``model`` is another model.
    """
    record, _ = read_record(current_group(Location.of(path, storage_options), "rom"))
    record = upgraded_reduced_model(record)
    given = {"rhs": rhs, "forcing": forcing, "equations": equations}
    functions = {name: one for name, one in given.items() if one}
    kind = _KINDS[record.attributes["method"]]
    return kind.from_record(stored_part(record, model), record, functions)
