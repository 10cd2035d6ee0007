"""Pieces of HTML. Every text that enters one is escaped."""

from collections.abc import Collection, Iterable, Sequence
from html import escape

import pandas as pd

from opfdist.results.summary import readable

ROW_LIMIT = 200


def tag(name: str, text: object, style: str = "") -> str:
    return f"<{name}{f' class={style}' if style else ''}>{escape(str(text))}</{name}>"


def table(headings: Sequence[object], rows: Iterable[Sequence[str]], right: Collection[int] = ()) -> str:
    """The columns numbered in `right` are set flush right."""

    def line(cell: str, texts: Sequence[object]) -> str:
        return f"<tr>{''.join(tag(cell, text, 'number' if at in right else '') for at, text in enumerate(texts))}</tr>"

    head = f"<thead>{line('th', headings)}</thead>" if headings else ""
    body = "\n".join(line("td", row) for row in rows)
    return f"<div class=scroll><table>{head}<tbody>{body}</tbody></table></div>"


def frame(data: pd.DataFrame, whole: str = "") -> str:
    """Show a table's first rows, without its empty columns. `whole` says where the rest are."""
    shown = data.head(ROW_LIMIT).reset_index(drop=not any(data.index.names))
    shown = shown.loc[:, (shown.notna() & (shown.astype(str) != "")).any()]
    numeric = [at for at, dtype in enumerate(shown.dtypes) if dtype.kind in "iuf"]
    rows = ([readable(value, 6) for value in row] for row in shown.itertuples(index=False))
    rest = tag("p", f"The first {ROW_LIMIT} of {len(data):,} rows. {whole}", "quiet") if len(data) > ROW_LIMIT else ""
    return table(list(shown.columns), rows, numeric) + rest


def folded(title: str, content: str, is_open: bool = False) -> str:
    return f"<details{' open' if is_open else ''}>{tag('summary', title)}{content}</details>"
