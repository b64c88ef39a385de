"""Irregular chunkings, and a scheduler that proves laziness."""

from hypothesis import strategies as st


@st.composite
def chunkings(draw, shape):
    chunks = []
    for size in shape:
        cuts = [0, *sorted(draw(st.sets(st.integers(1, size), max_size=2)) | {size})]
        chunks.append(tuple(b - a for a, b in zip(cuts, cuts[1:])))  # noqa: B905, RUF007
    return tuple(chunks)


def refuse_to_compute(*_, **__):
    raise AssertionError("computed too early")
