"""Made-up results for reports, and a reader of pages."""

from html.parser import HTMLParser

import numpy as np

from bilatdask.report.crops import Pair

AWKWARD = [
    "<script>alert(1)</script>.png",
    "=1+1.png",
    '"><img src=x onerror=alert(1)>$\\x$ {{7*7}} é雪.png',
]


def pair(name="cells.png", shape=(96, 128)):
    rng = np.random.default_rng(0)
    after = rng.integers(40, 216, shape).astype(np.uint8)
    return Pair(name, (after + rng.integers(-40, 40, shape)).astype(np.uint8), after)


def grid(**constant):
    """A sweep whose best is at sigma_spatial 2 and sigma_range 40."""
    return [
        {
            "method": "bilateral",
            "sigma_spatial": spatial,
            "sigma_range": tonal,
            "psnr": 30 - (spatial - 2) ** 2 - np.log2(tonal / 40) ** 2 / 3,
            "seconds": spatial / 10,
            **constant,
        }
        for spatial in (1, 2, 3.5)
        for tonal in (5, 20, 40, 160)
    ]


class Page(HTMLParser):
    """A page's tags, its text, and the cells of each table."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.tables, self._in_cell = [], "", [], False
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self._in_cell:
            self.tables[-1][-1][-1] += data
