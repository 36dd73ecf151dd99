"""Text and HTML tables for reprs. Every value is shown as text, whatever it holds."""

from collections.abc import Mapping
from html import escape


def text_table(title: str, rows: Mapping[str, object]) -> str:
    width = max((len(_printable(name)) for name in rows), default=0)
    lines = (f"  {_printable(name):<{width}}  {_printable(value)}" for name, value in rows.items())
    return "\n".join([_printable(title), *lines])


def html_table(title: str, rows: Mapping[str, object]) -> str:
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{escape(name)}</th><td {left}>{escape(str(value))}</td></tr>"
        for name, value in rows.items()
    )
    # The classes keep a notebook from typesetting what stands between two dollar signs.
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<caption {left}><b>{escape(title)}</b></caption>{body}</table>"
    )


def format_size(nbytes: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:.3g} PB"


def _printable(value: object) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value))
