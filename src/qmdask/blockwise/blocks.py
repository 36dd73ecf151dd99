"""The training data as every pass sees it: centred blocks, to map a kernel over."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed

from qmdask import engine
from qmdask.blockwise.blocking import Blocking
from qmdask.blockwise.centring import Centring
from qmdask.snapshots import Snapshots, Tile


@dataclass(frozen=True)
class CentredBlocks:
    """Training snapshots, with any validation snapshots as further columns."""

    train: Snapshots
    validation: Snapshots | None
    centring: Centring
    blocking: Blocking

    @property
    def k(self) -> int:
        """The number of training snapshots."""
        return self.train.shape[1]

    def map(
        self, name: str, kernel: Callable[..., Any], spans: Sequence[slice], *constants: Any
    ) -> list[Delayed]:
        """One task a span, which calls ``kernel(centred block, *constants)``."""
        if not spans:
            return []
        shared = engine.share((self.centring, kernel, constants))
        parts = [self.train] if self.validation is None else [self.train, self.validation]
        blocks = zip(spans, *(part.blocks(spans) for part in parts), strict=True)
        return [engine.task(name, _centre_and_call, shared, *block) for block in blocks]


def _centre_and_call(shared: tuple[Centring, Any, Any], span: slice, *tiles: Tile) -> Any:
    centring, kernel, constants = shared
    return kernel(centring.centre(span, *(tile.read() for tile in tiles)), *constants)
