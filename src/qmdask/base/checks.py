"""The checks of users' options. An option's annotation is its constraint, and `checked` holds it.

Flags, numbers, literals and mappings are checked, each alone or beside None. Other annotations,
such as those of data and paths, are left to the code that opens them.
"""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from qmdask.errors import InputError, ResourceError

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Whole:
    """The constraint of a whole number of at least ``least``."""

    least: float = -math.inf
    noun: str = "a whole number"

    def __call__(self, name: str, value: Any) -> int:
        if _is_number(value, Integral) and value >= self.least:
            return int(value)
        bound = f" of at least {self.least}" * (self.least > -math.inf)
        raise InputError(f"{name} must be {self.noun}{bound}, not {value!r}.")


@dataclass(frozen=True)
class UpTo:
    """The constraint of a number between 0 and ``top``, and perhaps at either end."""

    top: float = math.inf
    ends: bool = False
    noun: str = "a number"

    def __call__(self, name: str, value: Any) -> float:
        inside = _is_number(value, Real) and 0 <= value <= self.top
        if inside and (self.ends or 0 < value < self.top):
            return float(value)
        low, high = ("of at least", "at most") if self.ends else ("above", "below")
        bound = f" and {high} {self.top:g}" * (self.top < math.inf)
        raise InputError(f"{name} must be {self.noun} {low} 0{bound}, not {value!r}.")


Count = Annotated[int, Whole(1)]
Natural = Annotated[int, Whole(0)]
Positive = Annotated[float, UpTo()]
NonNegative = Annotated[float, UpTo(ends=True)]
Share = Annotated[float, UpTo(1)]


def checked(function: _Function) -> _Function:
    """Make a function check its arguments by their annotations, and get them as Python's types.

    A lack of memory that no estimate foresaw becomes a `ResourceError`.
    """
    parameters = inspect.signature(function).parameters
    positional = [name for name, one in parameters.items() if one.kind is one.POSITIONAL_OR_KEYWORD]
    hints = functools.cache(lambda: get_type_hints(function, include_extras=True))

    def accepted(name: str, value: Any) -> Any:
        if name not in parameters or name not in hints():
            return value
        if value is None and parameters[name].default is False:  # a flag that a parser left unset
            return False
        return check(f"{name}=", value, hints()[name])

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        args = (*map(accepted, positional, args), *args[len(positional) :])
        try:
            return function(*args, **{name: accepted(name, one) for name, one in options.items()})
        except MemoryError as error:
            raise ResourceError(
                f"{function.__name__} ran out of memory. {str(error) or 'No more is free'}. Ask "
                "for less at a time, or give this process more memory."
            ) from error

    return call  # type: ignore[return-value]


def check(name: str, value: Any, annotation: Any) -> Any:
    """The value as Python's own type, or an `InputError` that says what ``name`` takes."""
    constraint, optional = _constraint(annotation)
    if constraint is None or (value is None and optional):
        return value
    return constraint(name, value.item() if getattr(value, "shape", None) == () else value)


@functools.cache
def _constraint(annotation: Any) -> tuple[_Check | None, bool]:
    """The check that an annotation stands for, if any, and whether it allows None."""
    kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    kind, *others = [one for one in kinds if one is not NoneType]
    found: dict[Any, _Check] = {bool: _flag, int: Whole(), Mapping: _mapping}
    found[Literal] = functools.partial(_choice, get_args(kind))
    if (origin := get_origin(kind) or kind) is Annotated:
        found[origin] = get_args(kind)[1]
    return None if others else found.get(origin), NoneType in kinds


def _is_number(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _flag(name: str, value: Any) -> bool:
    if isinstance(value, int) and value in (0, 1):
        return bool(value)
    raise InputError(f"{name} must be True or False, not {value!r}.")


def _choice(known: tuple[str, ...], name: str, value: Any) -> str:
    if isinstance(value, str) and value in known:
        return value
    listed = " or ".join(", ".join(map(repr, known)).rsplit(", ", 1))
    word = name.split()[-1].rstrip("=")
    raise InputError(f"Unknown {word}: {name} must be {listed}, not {value!r}.")


def _mapping(name: str, value: Any) -> Mapping[str, Any]:
    if isinstance(value, Mapping):
        return value
    raise InputError(f"{name} takes a dict, not a {type(value).__name__}.")  # it may hold a secret
