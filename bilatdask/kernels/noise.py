"""Random numbers that depend on a key and a pixel's place alone, so no chunking can show.

Each sample has a SplitMix64 stream of its own, started from a hash of the key and its index. The
generator is ours because NumPy's may change between releases, and a seed must keep its image.
"""

import math

import numpy as np

from bilatdask.kernels.policy import inline, kernel

ADDITIVE, MULTIPLICATIVE, POISSON, IMPULSE, UNIFORM = range(5)

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_1, _MIX_2 = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)

# The ziggurat of Marsaglia and Tsang: 128 layers of equal area under the normal density.
_TAIL, _AREA = 3.442619855899, 9.91256303526217e-3


def _layer_widths() -> np.ndarray:
    widths = [_AREA / math.exp(-(_TAIL**2) / 2), _TAIL]
    while len(widths) < 128:
        height = _AREA / widths[-1] + math.exp(-(widths[-1] ** 2) / 2)
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()


@inline
def _mix(z):  # type: ignore[no-untyped-def]
    z = (z ^ (z >> np.uint64(30))) * _MIX_1
    z = (z ^ (z >> np.uint64(27))) * _MIX_2
    return z ^ (z >> np.uint64(31))


@inline
def _uniform(state):  # type: ignore[no-untyped-def]
    """The next state, and a number strictly between 0 and 1."""
    state += _GOLDEN
    return state, (np.int64(_mix(state) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def _normal(state):  # type: ignore[no-untyped-def]
    while True:
        layer = state & np.uint64(127)
        outer, inner = _WIDTHS[layer], _WIDTHS[layer + np.uint64(1)]
        x = (np.int64(state) >> 11) * 2.0**-52 * outer
        if abs(x) < inner:
            return x
        while layer == 0:
            state, u = _uniform(state)
            state, w = _uniform(state)
            beyond = -math.log(u) / _TAIL
            if -2 * math.log(w) > beyond * beyond:
                return math.copysign(_TAIL + beyond, x)
        state, u = _uniform(state)
        low, high = math.exp(-outer * outer / 2), math.exp(-inner * inner / 2)
        if low + u * (high - low) < math.exp(-x * x / 2):
            return x
        state = _mix(state + _GOLDEN)


@inline
def _poisson(state, mean):  # type: ignore[no-untyped-def]
    if mean > 1e10:  # The test below loses its digits here, and the law is all but normal.
        return np.rint(mean + math.sqrt(mean) * _normal(state))
    if mean < 10:
        state, u = _uniform(state)
        count, chance = 0.0, math.exp(-mean)
        while u > chance > 0:
            u -= chance
            count += 1
            chance *= mean / count
        return count
    # Hoermann's transformed rejection (PTRS).
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    while True:
        state, u = _uniform(state)
        state, w = _uniform(state)
        edge = 0.5 - abs(u - 0.5)
        count = np.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        if edge >= 0.07 and w <= 0.9277 - 3.6224 / (b - 2):
            return count
        if count >= 0 and (edge >= 0.013 or w <= edge):
            hat = w * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(hat) <= count * math.log(mean) - mean - math.lgamma(count + 1):
                return count


@kernel
def corrupt(values, rows, columns, key, model, strength, salt, low, high):  # type: ignore[no-untyped-def]
    """Add noise to a 2-D float64 array in place. A sample's index is rows[y] + columns[x].

    `strength` is a deviation, the value of one photon, or the share of impulses; `salt` is the
    share of those that are `high`.
    """
    for y in range(len(rows)):
        for x in range(len(columns)):
            state = _mix(_mix(np.uint64(rows[y] + columns[x]) * _GOLDEN + key) ^ key)
            value = values[y, x]
            if model <= MULTIPLICATIVE:
                value += strength * _normal(state) * (1.0 if model == ADDITIVE else value)
            elif model == POISSON:
                if 0 < value / strength < np.inf:
                    value = strength * _poisson(state, value / strength)
            else:
                state, hit = _uniform(state)
                if hit < strength:
                    state, u = _uniform(state)
                    extreme = high if u < salt else low
                    value = extreme if model == IMPULSE else low + u * (high - low)
            values[y, x] = value
