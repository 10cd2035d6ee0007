"""Pieces of HTML. Every text that enters one is escaped."""

from collections.abc import Collection, Iterable, Sequence
from html import escape

import pandas as pd

from opfdist.report.answer.listing import Figure, Listing
from opfdist.report.text import readable

ROW_LIMIT = 200
_UNBROKEN = 20  # letters; a longer cell may wrap
_ALERTS = ("insecure", "unchecked", "infeasible", "failed", "iteration_limit", "time_limit", "interrupted")


def tag(name: str, text: object, style: str = "") -> str:
    return f"<{name}{f' class={style}' if style else ''}>{escape(str(text))}</{name}>"


def table(headings: Sequence[object], rows: Iterable[Sequence[str]], right: Collection[int] = ()) -> str:
    """The columns numbered in `right` are set flush right. Cells and rows need no end tags, which saves a third."""

    def line(cell: str, texts: Sequence[object]) -> str:
        styles = ("n" if at in right else _style(str(text)) for at, text in enumerate(texts))
        cells = (tag(cell, text, style).removesuffix(f"</{cell}>") for text, style in zip(texts, styles, strict=True))
        return f"<tr>{''.join(cells)}"

    body = "\n".join(line("td", row) for row in rows)
    return f"<div class=scroll><table><thead>{line('th', headings)}</thead><tbody>{body}</tbody></table></div>"


def _style(text: str) -> str:
    return "alert" if text in _ALERTS else "long" if len(text) > _UNBROKEN else ""


def frame(data: pd.DataFrame, most: int = ROW_LIMIT) -> str:
    """Show a table's first rows, without its empty columns."""
    shown = data.head(most).reset_index(drop=not any(data.index.names))
    shown = shown.loc[:, (shown.notna() & (shown.astype(str) != "")).any()]
    numeric = [at for at, dtype in enumerate(shown.dtypes) if dtype.kind in "iuf"]
    rows = ([readable(value, 6) for value in row] for row in shown.itertuples(index=False))
    return table(list(shown.columns), rows, numeric) + _rest(len(data), most)


def listed(listing: Listing, most: int = ROW_LIMIT) -> str:
    return table(*listing.texts(most)) + _rest(len(listing), most)


def _rest(count: int, most: int) -> str:
    return tag("p", f"The first {most} of {count:,} rows.", "quiet") if count > most else ""


def panel(title: str, content: str, caption: str = "", is_wide: bool = False) -> str:
    """Panels stand two abreast where there is room."""
    said = tag("p", caption, "quiet") if caption else ""
    return f"<section{' class=wide' if is_wide else ''}>{tag('h2', title)}{content}{said}</section>\n"


def first_rows(listing: Listing, most: int) -> str:
    """Show the first rows, and fold the whole table away under them."""
    if len(listing) <= most + 1:
        return listed(listing)
    return table(*listing.texts(most)) + folded(f"{len(listing):,} in all", listed(listing))


def cards(figures: Iterable[Figure]) -> str:
    items = "".join(
        f"<div>{tag('dt', label[:1].upper() + label[1:])}<dd>{tag('b', value)} {tag('small', unit)}</dd></div>"
        for label, value, unit in figures
    )
    return f"<dl>{items}</dl>" if items else ""


def facts(rows: Iterable[tuple[str, str]], style: str = "facts") -> str:
    """Show labelled figures in as many columns as fit."""
    items = "".join(f"<li>{tag('span', label)} {tag('b', text)}</li>" for label, text in rows)
    return f"<ul class={style}>{items}</ul>" if items else ""


def notes(texts: Iterable[str]) -> str:
    return "".join(tag("p", text, "note") for text in texts)


def folded(title: str, content: str, is_open: bool = False) -> str:
    return f"<details{' open' if is_open else ''}>{tag('summary', title)}{content}</details>"
