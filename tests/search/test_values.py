import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bilatdask.search.noises import read_noises
from bilatdask.search.values import as_text, read_values


@pytest.mark.parametrize(
    ("given_values", "expected"),
    [
        ("10, 20,40,", (10, 20, 40)),
        ("lin:0.1:0.5:5", (0.1, 0.2, 0.3, 0.4, 0.5)),
        ("log:1:100:5", (1, 3.162, 10, 31.62, 100)),
        (["1..3", 8], (1, 2, 3, 8)),
        ("lin:7:9:1", (7,)),
        (np.array([2.5, 1, 2.5]), (2.5, 1)),
        ({3, 1, 2}, (1, 2, 3)),
        (7, (7,)),
        ("db8,bior6.8,0.5um,none,True", ("db8", "bior6.8", "0.5um", None, True)),
        ([[1, 2], "3/4"], ((1, 2), (3, 4))),
    ],
)
def test_lists_and_ranges(given_values, expected):
    assert read_values("x", given_values) == expected


@given(st.sampled_from(["lin", "log"]), st.floats(0.01, 9), st.floats(10, 1e4), st.integers(2, 30))
def test_a_range_twice_as_fine_keeps_the_old_values(kind, first, last, count):
    old, new = (read_values("x", f"{kind}:{first}:{last}:{n}") for n in (count, 2 * count - 1))
    assert new[::2] == old and (old[0], old[-1]) == (first, last)


@given(st.lists(st.integers() | st.floats(allow_nan=False) | st.none(), min_size=1, unique=True))
def test_the_text_of_values_reads_back(values):
    assert read_values("x", ",".join(map(as_text, values))) == tuple(values)


def test_noise_labels_read_back_and_tell_seeds_apart():
    noises = read_noises({"kind": "gaussian+salt", "sigma": "lin:5:10:2", "amount": 0.1}, 3)
    assert read_noises(list(noises), 3) == noises and len(noises) == 2
    assert list(read_noises("poisson:gain=2:seed=0..1", 3)) == [
        "poisson gain=2 seed=0",
        "poisson gain=2 seed=1",
    ]
