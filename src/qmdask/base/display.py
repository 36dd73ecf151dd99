"""Tables for reprs, and text for messages. What comes from users' files is shown as text."""

import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from html import escape


class Tabular:
    """A text and an HTML repr from one table of what is known without computing."""

    def _table(self) -> tuple[str, dict[str, object]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def table_of(shown: Tabular) -> dict[str, object]:
    """The rows of an object's repr."""
    return shown._table()[1]


def text_table(title: str, rows: Mapping[str, object]) -> str:
    width = max((len(printable(name)) for name in rows), default=0)
    lines = (f"  {printable(name):<{width}}  {printable(value)}" for name, value in rows.items())
    return "\n".join([printable(title), *lines])


def html_table(title: str, rows: Mapping[str, object]) -> str:
    left = 'style="text-align:left"'
    cells = ((escape(name), escape(str(value))) for name, value in rows.items())
    body = "".join(f"<tr><th {left}>{name}</th><td {left}>{text}</td></tr>" for name, text in cells)
    # The classes keep a notebook from typesetting what stands between two dollar signs.
    caption = f"<caption {left}><b>{escape(title)}</b></caption>"
    return f'<table class="tex2jax_ignore mathjax_ignore">{caption}{body}</table>'


def without_credentials(text: str) -> str:
    """Remove the user name, password and query from every URL in a text."""
    text = re.sub(r"(?<=://)[^/\s]*@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def printable(value: object) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))


def format_size(nbytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} PB"


def format_values(values: Iterable[float]) -> str:
    """The first few and the last."""
    shown = [f"{value:.4g}" for value in values]
    return ", ".join(shown if len(shown) <= 5 else [*shown[:3], "…", shown[-1]])


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def format_runs(snapshots: int, runs: Sized | None) -> str:
    """So many snapshots, and in how many runs if that is known."""
    count = format_count(snapshots, "snapshot")
    return count if runs is None else f"{count} in {format_count(len(runs), 'run')}"


def format_time(time: object) -> str:
    """A number to six digits or to its whole part, or a date."""
    if not isinstance(time, float):
        return str(time)
    return f"{time:.6g}" if abs(time) < 1e6 else f"{time:.0f}"


def format_doubts(doubts: Sequence[str]) -> str:
    """What a summary says of data that was opened with ``strict=False``."""
    more = f" (and {len(doubts) - 1:,} more)" if doubts[1:] else ""
    return "opened with strict=False" + (f", despite this: {doubts[0]}{more}" if doubts else "")
