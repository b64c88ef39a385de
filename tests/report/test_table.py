import csv
import io

import numpy as np
import pytest

from bilatdask.report.table import csv_text, write_csv


def read(text, **dialect):
    return list(csv.reader(io.StringIO(text, newline=""), **dialect))


@pytest.mark.parametrize(
    "name", ["=1+1.png", "+1", "-a.png", "@SUM(A1)", "\t=1", " =1", "a;=1", "a\n=1"]
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_starts_a_formula_however_it_is_split(name, delimiter):
    text = csv_text([{name: name, "n": name}])
    cells = [cell.lstrip() for row in read(text, delimiter=delimiter) for cell in row]
    assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    assert read(text)[1][0].replace("'", "") == name


def test_other_text_and_numbers_come_back_as_they_were(tmp_path):
    name = 'a "b", c\n$(d) é-<script>.png'
    rows = [
        {"name": name, "snr": np.float64(-1 / 3)},
        {"snr": np.nan, "radius": (1, 2), "n": -np.inf},
    ]
    write_csv(tmp_path / "new" / "t.csv", iter(rows))
    assert read((tmp_path / "new" / "t.csv").read_bytes().decode()) == [
        ["name", "snr", "radius", "n"],
        [name, repr(-1 / 3), "", ""],
        ["", "", "1,2", "-inf"],
    ]
