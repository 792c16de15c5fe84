"""How a result shows in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import NamedTuple

import pandas as pd

from jaxmsm.io.text import number, printable

_MOST_ROWS, _MOST_COLUMNS = 60, 24
# Jupyter would otherwise read a name with two dollar signs as mathematics.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def shown_cells(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell and title as text, with the index as the first columns."""
    flat = table.reset_index(allow_duplicates=True).astype(object).map(number)
    return flat.rename(columns=lambda title: printable(str(title)))


class View(NamedTuple):
    title: str
    tables: Mapping[str, pd.DataFrame]  # by their captions, which may be empty
    notes: Sequence[str] = ()
    facts: Mapping[str, str] = {}

    def html(self) -> str:
        parts = [f"<p><strong>{_text(self.title)}</strong></p>"]
        if self.facts:
            parts.append(_facts(self.facts))
        parts += [_table(caption, table) for caption, table in self.tables.items()]
        parts += [f"<p><small>{_text(note)}</small></p>" for note in self.notes]
        return "\n".join([f'<div class="{_NO_MATHEMATICS}">', *parts, "</div>"])


def _text(words: object) -> str:
    return escape(printable(str(words)))


def _facts(facts: Mapping[str, str]) -> str:
    left = 'style="text-align: left"'
    rows = [f"<tr><th {left}>{_text(label)}</th><td {left}>{_text(fact)}</td></tr>" for label, fact in facts.items()]
    return "\n".join(["<table>", *rows, "</table>"])


def _table(caption: str, table: pd.DataFrame) -> str:
    parts = [f"<p>{_text(caption)}</p>"] if caption else []
    parts.append(shown_cells(table.iloc[:_MOST_ROWS]).to_html(index=False, border=0, max_cols=_MOST_COLUMNS))
    if len(table) > _MOST_ROWS:
        parts.append(f"<p>The first {_MOST_ROWS} of {len(table):,} rows.</p>")
    return "\n".join(parts)
