"""The HTML around a report's figures. All text is escaped here."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import quote

from matplotlib.figure import Figure

from p2d_bms.logs.result_files import open_output

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2733; background: #fff; max-width: 1000px;
       margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; overflow-wrap: anywhere; }
h2 { font-size: 1.15rem; margin: 2rem 0 0; }
p { color: #55616d; margin: .2rem 0 .6rem; }
[role=alert] { color: #7f1d1d; background: #fdecea; border-left: 4px solid #c62828; padding: .5rem .9rem; }
dl { display: flex; flex-wrap: wrap; gap: .6rem; margin: 1rem 0; }
dl div { background: #f1f4f7; border-radius: 6px; padding: .5rem .9rem; }
dt { color: #55616d; font-size: .8rem; }
dd { margin: 0; font-weight: 600; }
ul { margin: 0; padding-left: 1.2rem; overflow-wrap: anywhere; }
img { width: 100%; }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .6rem; border-bottom: 1px solid #e3e8ed; text-align: right; vertical-align: top; }
.worded th:last-child, .worded td:last-child { text-align: left; padding-left: 1.2rem; min-width: 20ch; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
.long-names td:first-child { overflow-wrap: anywhere; min-width: 12rem; }
td:not(:first-child):not(:last-child) { white-space: nowrap; }
footer { color: #55616d; font-size: .8rem; margin-top: 2rem; }
"""
_LONG_WORD = 24  # characters. Names in a table may be broken anywhere if one is longer


class Section(NamedTuple):
    heading: str
    text: str
    figure: Figure | None = None
    table: Sequence[Sequence[str]] = ()  # its heading, then its rows
    items: Sequence[tuple[str, str]] = ()  # each a label and its text


class Link(str):
    """The text of a table's field that links to another file, by its relative path."""

    target: str

    def __new__(cls, text: str, target: str) -> Self:
        link = super().__new__(cls, text)
        link.target = target
        return link


def _cell(text: str) -> str:
    return f'<a href="{quote(os.fsencode(text.target))}">{escape(text)}</a>' if isinstance(text, Link) else escape(text)


def _row(tag: str, cells: Sequence[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{_cell(cell)}</{tag}>" for cell in cells) + "</tr>"


def _table(table: Sequence[Sequence[str]]) -> list[str]:
    """Numbers are aligned right, and so is the last column unless it holds words. A wide table scrolls."""
    heading, *rows = table
    style = "table" + " worded" * any(row[-1][:1].isalpha() for row in rows)
    style += " long-names" * any(len(word) > _LONG_WORD for row in rows for word in row[0].split())
    return [f'<div class="{style}"><table>', _row("th", heading), *(_row("td", row) for row in rows), "</table></div>"]


def write_page(
    path: Path,
    title: str,
    subtitle: str,
    facts: Sequence[tuple[str, str]],
    sections: Iterable[Section],
    alerts: Sequence[str] = (),
    notes: Sequence[str] = (),
) -> None:
    """`alerts` stand out above the facts, and `notes` on how to read the facts follow them."""
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(title)}</h1><p>{escape(subtitle)}</p>",
        *(f'<p role="alert">{escape(alert)}</p>' for alert in alerts),
        "<dl>",
        *(f"<div><dt>{escape(name)}</dt><dd>{escape(value)}</dd></div>" for name, value in facts),
        "</dl>",
        *(f"<p>{escape(note)}</p>" for note in notes),
    ]
    for heading, text, figure, table, items in sections:
        parts.append(f"<h2>{escape(heading)}</h2><p>{escape(text)}</p>")
        if figure:
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=160, metadata={"Software": None})
            source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
            parts.append(f'<img alt="{escape(heading)}" src="{source}">')
        if table:
            parts += _table(table)
        if items:
            parts += ["<ul>", *(f"<li><b>{escape(name)}:</b> {escape(x)}</li>" for name, x in items), "</ul>"]
    parts.append("<footer>Made by p2d-bms, which is not a certified safety device.</footer></body></html>\n")
    with open_output(path) as file:
        file.write("\n".join(parts))
