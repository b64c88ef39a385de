"""Slow, obviously right window filters: one pixel at a time, in float64.

Images have the shape (*axes, channels), and holes are NaN.
"""

import numpy as np

_NUMPY_MODES = {"mirror": "reflect", "reflect": "symmetric", "nearest": "edge", "wrap": "wrap"}


def pad(image, radii, mode):
    widths = [(r, r) for r in radii] + [(0, 0)]
    image = np.asarray(image, float)
    if mode in _NUMPY_MODES:
        return np.pad(image, widths, _NUMPY_MODES[mode])
    return np.pad(image, widths, constant_values=0 if mode == "constant" else np.nan)


def window_at(padded, corner, radii):
    """(offsets, values) of the valid pixels of a window, in raster order."""
    box = tuple(slice(c, c + 2 * r + 1) for c, r in zip(corner, radii, strict=True))
    values = padded[box].reshape(-1, padded.shape[-1])
    offsets = np.array(list(np.ndindex(*(2 * r + 1 for r in radii)))) - radii
    valid = ~np.isnan(values).any(axis=1)
    return offsets[valid], values[valid]


def each_pixel(image, radii, mode, rule):
    """rule(offsets, values, centre) of each valid pixel's window."""
    padded, out = pad(image, radii, mode), np.array(image, float)
    for index in np.ndindex(image.shape[:-1]):
        if not np.isnan(image[index]).any():
            out[index] = rule(*window_at(padded, index, radii), np.array(image[index], float))
    return out


def weighted(weights, values, center):
    return weights @ values / weights.sum() if weights.sum() > 0 else center


def gaussian(sigmas):
    return lambda o, v, y: weighted(np.exp(-0.5 * ((o / sigmas) ** 2).sum(axis=1)), v, y)


def alpha_trimmed(alpha, size):
    def rule(offsets, values, y):
        drop = alpha * len(values) // size
        return np.sort(values, axis=0)[drop : len(values) - drop].mean(axis=0)

    return rule


def nearest_neighbor(k):
    return lambda o, v, y: v[np.argsort(((v - y) ** 2).sum(axis=1), kind="stable")[:k]].mean(axis=0)


def against_neighbours(choose):
    """choose(y, m, t), t being |y - m| in deviations of the neighbours."""

    def rule(offsets, values, y):
        others = values[offsets.any(axis=1)]
        if not len(others):
            return y
        m = others.mean(axis=0)
        return choose(y, m, np.abs(y - m) / np.maximum(others.std(axis=0), 1e-100))

    return rule


def enhanced(photometric, sigma_range, alpha, size, center_weight):
    def rule(offsets, values, y):
        spatial = np.where(offsets.any(axis=1), 1 / ((offsets**2).sum(axis=1) + 1), center_weight)
        d = np.sqrt(((values - y) ** 2).sum(axis=1))
        if photometric == "sum":
            return weighted(spatial * (d + 1).sum() / (d + 1), values, y)
        drop = alpha * len(values) // size if photometric == "hybrid" else 0
        out = []
        for channel, center in zip(values.T, y, strict=True):
            kept = np.argsort(channel, kind="stable")[drop : len(values) - drop]
            weights = spatial / np.floor(d / sigma_range + 1.5)
            out.append(weighted(weights[kept], channel[kept], center))
        return out

    return rule


def guided(image, guide, radii, sigma_range, mode):
    """A ridge regression in each window, then the mean of the models that cover a pixel."""
    twice, g = [2 * r for r in radii], guide.shape[-1]
    both = pad(np.concatenate([guide, image], axis=-1), twice, mode)
    shape = [n + 2 * r for n, r in zip(image.shape[:-1], radii, strict=False)]
    models = np.full((*shape, (g + 1) * image.shape[-1]), np.nan)
    for index in np.ndindex(*shape):
        if np.isnan(both[tuple(np.add(index, radii))]).any():
            continue
        values = window_at(both, index, radii)[1]
        means, spread = values.mean(axis=0), np.cov(values.T, bias=True)
        a = np.linalg.solve(spread[:g, :g] + sigma_range**2 * np.eye(g), spread[:g, g:])
        models[index] = np.vstack([a, means[g:] - means[:g] @ a]).ravel()
    out = np.array(image, float)
    for index in np.ndindex(image.shape[:-1]):
        if not (np.isnan(image[index]).any() or np.isnan(guide[index]).any()):
            model = window_at(models, index, radii)[1].mean(axis=0).reshape(g + 1, -1)
            out[index] = np.append(guide[index], 1) @ model
    return out


def nl_means(image, radii, patch_radii, h, sigma_noise, patch_sigmas, mode):
    padded, out = pad(image, np.add(radii, patch_radii), mode), np.array(image, float)
    shape = [2 * r + 1 for r in patch_radii]
    grid = np.moveaxis(np.indices(shape), 0, -1) - patch_radii
    bell = np.exp(-0.5 * ((grid / patch_sigmas) ** 2).sum(axis=-1))

    def patch(corner):
        return padded[tuple(slice(c, c + n) for c, n in zip(corner, shape, strict=True))]

    for index in np.ndindex(image.shape[:-1]):
        if np.isnan(image[index]).any():
            continue
        weights, values = [], []
        for step in np.ndindex(*(2 * r + 1 for r in radii)):
            other = patch(np.add(index, step))
            if np.isnan(other[tuple(patch_radii)]).any():
                continue
            squares = ((other - patch(np.add(index, radii))) ** 2).mean(axis=-1)
            distance = np.nansum(bell * squares) / bell[~np.isnan(squares)].sum()
            weights.append(np.exp(-max(distance - 2 * sigma_noise**2, 0) / h**2))
            values.append(other[tuple(patch_radii)])
        out[index] = np.average(values, axis=0, weights=weights)
    return out


def bilateral(image, sigma_spatial, sigma_range, mode, *, radius=None, sharpen=0.0, disc=True):
    """sigma_range is a number, or one for each pixel."""
    radii = [radius or int(np.ceil(2.5 * sigma_spatial))] * (image.ndim - 1)
    padded, out = pad(image, radii, mode), np.array(image, float)
    sigmas = np.broadcast_to(sigma_range, image.shape[:-1])
    for index in np.ndindex(image.shape[:-1]):
        if np.isnan(image[index]).any() or not sigmas[index] > 0:
            continue
        offsets, values = window_at(padded, index, radii)
        squares = (offsets**2).sum(axis=1)
        inside = squares <= radii[0] ** 2 if disc else squares >= 0
        squares, values = squares[inside], values[inside]
        center = image[index] + sharpen * (image[index] - values.mean(axis=0))
        power = squares / sigma_spatial**2 + ((values - center) ** 2).sum(1) / sigmas[index] ** 2
        out[index] = np.average(values, axis=0, weights=np.exp((power.min() - power) / 2))
    return out
