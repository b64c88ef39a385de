"""A page in the making: sections of tables, figures and pictures, all of bounded size.

Every value reaches the HTML through Jinja's escaping, and the page's own policy lets it load
nothing and run only its one script.
"""

import hashlib
import math
import os
import re
from base64 import b64encode
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

from bilatdask.report.crops import CROP_SIZE, MAX_PAIRS, Crop, Pair, middle
from bilatdask.report.display import display_levels, png, residual_of
from bilatdask.report.figures import before_after, panels
from bilatdask.report.table import Row, columns_of, is_missing, printable
from bilatdask.report.targets import put_report
from bilatdask.report.wording import heading, is_number, shown
from bilatdask.version import __version__

MAX_ROWS = 200
MAX_CROPS = 12

_SHEET_CROP = 256


class Document:
    """Add sections in order, each with its parts, and `write` the page with its figures."""

    def __init__(self, title: str, summary: str) -> None:
        self.title, self.summary = printable(title), printable(summary)
        self.highlights: list[tuple[str, str]] = []
        self.sections: list[dict[str, Any]] = []
        self.figures: dict[str, bytes] = {}

    def highlight(self, values: Mapping[str, Any]) -> None:
        """The few figures that head the page."""
        self.highlights += [(heading(key), shown(value, key)) for key, value in values.items()]

    def section(self, title: str, note: str = "") -> None:
        """Start a section. One that gets no part is left out."""
        self.sections.append({"title": title, "note": printable(note), "parts": []})

    def facts(self, facts: Mapping[str, Any] | None) -> None:
        if facts:
            self._add("facts", facts=_facts(facts))

    def note(self, text: str) -> None:
        self._add("note", text=text)

    def code(self, title: str, text: str) -> None:
        if text:
            self._add("code", title=title, text=printable(text))

    def table(
        self,
        rows: Sequence[Row],
        *,
        title: str = "",
        bar: tuple[str, int] | None = None,
        ranked: bool = False,
        folded: bool = False,
        most: int = MAX_ROWS,
    ) -> None:
        """The first rows. `bar` is the column to draw bars in, and -1 if lower is better."""
        kept = rows[:most]
        keys = [k for k in columns_of(kept) if not all(is_missing(row.get(k)) for row in kept)]
        numeric = {key: any(is_number(row.get(key)) for row in kept) for key in keys}
        shares = _shares([row.get(bar[0]) for row in kept], bar[1]) if bar else []
        body = [
            [
                {
                    "text": shown(row.get(key), key),
                    "order": _order(row.get(key)),
                    "numeric": numeric[key],
                    "share": shares[index] if bar and key == bar[0] else None,
                }
                for key in keys
            ]
            for index, row in enumerate(kept)
        ]
        if body:
            head = [(shown(heading(key)), numeric[key]) for key in keys]
            more = f"The first {most:,} of {len(rows):,} rows." if len(rows) > most else ""
            self._add(
                "table",
                title=printable(title),
                head=head,
                body=body,
                ranked=ranked,
                folded=folded,
                more=more,
            )

    def chart(self, name: str, description: str, content: bytes) -> None:
        """A PNG figure. Those that follow one another share a grid."""
        self._save(name, content)
        parts = self.sections[-1]["parts"]
        if not parts or parts[-1]["kind"] != "charts":
            self._add("charts", charts=[])
        parts[-1]["charts"].append({"src": _inline(content), "alt": printable(description)})

    def sheet(self, crops: Sequence[Crop]) -> None:
        """A contact sheet: the middle of each crop, all at the same levels."""
        crops = [Crop(c.title, middle(c.pixels, _SHEET_CROP), c.caption) for c in crops[:MAX_CROPS]]
        if not crops:
            return
        levels = display_levels(*(crop.pixels for crop in crops))
        self._save("contact-sheet", panels(crops, [levels] * len(crops)))
        cards = [
            {
                "title": shown(c.title),
                "caption": shown(c.caption),
                "src": _inline(png(c.pixels, levels)),
            }
            for c in crops
        ]
        self._add("sheet", cards=cards)

    def pairs(self, pairs: Sequence[Pair]) -> None:
        """For each pair, a slider at full resolution and the residual."""
        for given in pairs[:MAX_PAIRS]:
            before, after = (middle(pixels, CROP_SIZE) for pixels in (given.before, given.after))
            pair = Pair(given.name, before, after, given.where, given.facts, given.labels)
            self._save("before-after", before_after(pair))
            levels = display_levels(before, after)
            residual, rms, limit = residual_of(before, after)
            height, width = before.shape[:2]
            self._add(
                "pair",
                name=shown(pair.name),
                where=shown(pair.where),
                facts=_facts(pair.facts),
                labels=pair.labels,
                width=width,
                height=height,
                zoom=min(2 ** int(math.log2(CROP_SIZE / max(height, width))), 8),
                before=_inline(png(before, levels)),
                after=_inline(png(after, levels)),
                residual=_inline(png(residual, (-limit, limit))),
                levels=[shown(level) for level in levels],
                rms=shown(rms),
                limit=shown(limit),
            )

    def write(self, path: str | os.PathLike) -> None:
        import jinja2

        page, style, script = (
            (files("bilatdask.report") / "templates" / name).read_text("utf-8")
            for name in ("page.html", "page.css", "page.js")
        )
        environment = jinja2.Environment(
            autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
        )
        html = environment.from_string(page).render(
            page=self,
            sections=[section for section in self.sections if section["parts"]],
            style=style,
            script=script,
            script_hash=b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            version=__version__,
        )
        put_report(path, html, self.figures)

    def _add(self, kind: str, **content: Any) -> None:
        self.sections[-1]["parts"].append({"kind": kind, **content})

    def _save(self, name: str, content: bytes) -> None:
        stem = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:80]
        unique, copy = stem, 1
        while f"{unique}.png" in self.figures:
            copy += 1
            unique = f"{stem}-{copy}"
        self.figures[f"{unique}.png"] = content


def _inline(content: bytes) -> str:
    return f"data:image/png;base64,{b64encode(content).decode()}"


def _facts(facts: Mapping[str, Any]) -> list[tuple[str, str]]:
    given = {key: value for key, value in facts.items() if value is not None}
    return [(shown(heading(key)), shown(value, key)) for key, value in given.items()]


def _order(value: Any) -> str | None:
    """A number as the page's script reads it."""
    if not is_number(value) or is_missing(value):
        return None
    return repr(float(value)).replace("inf", "Infinity")


def _shares(scores: Sequence[Any], sign: int) -> list[int | None]:
    """The length of each score's bar in percent, from the worst to the best."""
    finite = [sign * score for score in scores if is_number(score) and math.isfinite(score)]
    low, high = min(finite, default=0), max(finite, default=0)
    if low == high:
        return [None] * len(scores)
    return [
        None
        if is_missing(score)
        else round(6 + 94 * min(max((sign * score - low) / (high - low), 0), 1))
        for score in scores
    ]
