"""Pieces of HTML. Every text that enters one is escaped."""

from collections.abc import Collection, Iterable, Sequence
from html import escape

import pandas as pd

from opfdist.report.summary import readable

ROW_LIMIT = 200


def tag(name: str, text: object, style: str = "") -> str:
    return f"<{name}{f' class={style}' if style else ''}>{escape(str(text))}</{name}>"


def table(headings: Sequence[object], rows: Iterable[Sequence[str]], right: Collection[int] = ()) -> str:
    """The columns numbered in `right` are set flush right."""

    def line(cell: str, texts: Sequence[object]) -> str:
        return f"<tr>{''.join(tag(cell, text, 'number' if at in right else '') for at, text in enumerate(texts))}</tr>"

    body = "\n".join(line("td", row) for row in rows)
    return f"<div class=scroll><table><thead>{line('th', headings)}</thead><tbody>{body}</tbody></table></div>"


def frame(data: pd.DataFrame) -> str:
    """Show a table's first rows, without its empty columns."""
    shown = data.head(ROW_LIMIT).reset_index(drop=not any(data.index.names))
    shown = shown.loc[:, (shown.notna() & (shown.astype(str) != "")).any()]
    numeric = [at for at, dtype in enumerate(shown.dtypes) if dtype.kind in "iuf"]
    rows = ([readable(value, 6) for value in row] for row in shown.itertuples(index=False))
    rest = tag("p", f"The first {ROW_LIMIT} of {len(data):,} rows.", "quiet") if len(data) > ROW_LIMIT else ""
    return table(list(shown.columns), rows, numeric) + rest


def facts(rows: Iterable[tuple[str, str]]) -> str:
    """Show labelled figures in as many columns as fit."""
    items = "".join(f"<li>{tag('span', label)} {tag('b', text)}</li>" for label, text in rows)
    return f"<ul class=facts>{items}</ul>" if items else ""


def folded(title: str, content: str, is_open: bool = False) -> str:
    return f"<details{' open' if is_open else ''}>{tag('summary', title)}{content}</details>"
