"""What `denoise` reaches with no parameter and no sight of the clean image, as mean PSNR.

python -m benchmarks.quality [PART ...] [--other] [--seed N]

With `--other`, or with no sample folder, scikit-image's pictures stand in for Set12 and Kodak.
"""

import argparse
from dataclasses import dataclass
from itertools import product

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data
from skimage.restoration import denoise_nl_means

import bilatdask as bd
from benchmarks import simulated
from benchmarks.samples import FOLDER

_GREY = ("camera", "coins", "moon", "brick", "gravel", "text", "cell")
_COLOR = ("astronaut", "chelsea", "coffee", "rocket")


@dataclass(frozen=True)
class Pictures:
    other: bool = False
    seed: int = 0

    def grey(self):
        return self._read("set12", _GREY)

    def color(self):
        return self._read("kodak", _COLOR)

    def _read(self, folder, names):
        paths = [] if self.other else sorted((FOLDER / "clean" / folder).glob("*.png"))
        if paths:
            return [np.asarray(Image.open(path)) for path in paths]
        return [getattr(data, name)()[:400, :400] for name in names]

    def spoiled(self, cleans, spoil, *arguments, **options):
        """(clean, noisy) pairs, each with its own draw of noise."""
        seeded = enumerate(cleans, 100 * self.seed)
        return [(clean, spoil(clean, *arguments, **options, seed=seed)) for seed, clean in seeded]


def confocal_pairs():
    noisy = sorted((FOLDER / "noisy" / "fmd").glob("*_noisy.tif"))
    return {
        path.stem.removesuffix("_noisy"): tuple(
            np.asarray(Image.open(path.with_name(path.name.replace("_noisy", ending))))
            for ending in ("_ref", "_noisy")
        )
        for path in noisy
    }


def psnr(clean, image):
    error = np.mean(np.subtract(image, clean, dtype=float) ** 2)
    return 10 * np.log10(255**2 / error) if error else np.inf


def mean_psnr(pairs, function):
    return float(np.mean([psnr(clean, function(noisy)) for clean, noisy in pairs]))


def layout(image):
    return {"channel_axis": -1} if image.shape[-1] == 3 else {}


def denoise(image, method=None, **options):
    return bd.denoise(image, method, **options, **layout(image))


def nl_means(image, sigma):
    """The peer, told the sigma. In colour and in 3-D it does best with a smaller h."""
    h = (0.7 if image.ndim == 2 else 0.5) * sigma
    return denoise_nl_means(image, 5, 6, h, sigma=sigma, preserve_range=True, **layout(image))


def best_bilateral(clean, noisy):
    """The PSNR of the best plain setting: a coarse grid, then ever finer ones around its best."""
    noise = np.sqrt(np.mean(np.subtract(noisy, clean, dtype=float) ** 2) * (noisy.ndim * 2 - 3))
    known = {}

    def score(point):
        if point not in known:
            spatial, levels = 2.0 ** point[0], noise * 2.0 ** point[1]
            result = denoise(noisy, "bilateral", sigma_spatial=spatial, sigma_range=levels)
            known[point] = psnr(clean, result)
        return known[point]

    best = max(product((-0.5, 0.5, 1.5), (0.5, 1.5, 3.5)), key=score)
    for step in (0.5, 0.5, 0.25, 0.125):
        around = product(*((at, at - step, at + step) for at in best))
        best = max((point for point in around if point[0] <= 2.5), key=score)
    return score(best)


def heading(title, *columns):
    print(f"\n{title:<50}" + "".join(f"{column:>16}" for column in columns))


def row(title, *values):
    cells = (f"{value:16.2f}" if isinstance(value, float) else f"{value:>16}" for value in values)
    print(f"{title:<50}" + "".join(cells), flush=True)


def _beside_nl_means(title, pictures, cleans, sigmas):
    heading(title, "noisy", "auto", "nl-means peer", "lead (0.5)")
    for sigma in sigmas:
        pairs = pictures.spoiled(cleans, simulated.gaussian, sigma)
        ours = mean_psnr(pairs, denoise)
        peer = mean_psnr(pairs, lambda noisy, sigma=sigma: nl_means(noisy, sigma))
        row(f"sigma {sigma}", mean_psnr(pairs, np.asarray), ours, peer, ours - peer)


def grey(pictures):
    _beside_nl_means("Gaussian noise, grey", pictures, pictures.grey(), (5, 15, 25, 50))


def color(pictures):
    _beside_nl_means("Gaussian noise, colour", pictures, pictures.color(), (5, 15, 25, 50))


def volume(pictures):
    cleans = [simulated.volume(64, pictures.seed)]
    heading("Gaussian noise, 64 x 64 x 64", "noisy", "auto", "plane by plane", "nl-means peer")
    for sigma in (10, 25):
        pairs = pictures.spoiled(cleans, simulated.gaussian, sigma)
        rivals = (
            np.asarray,
            denoise,
            lambda noisy: denoise(noisy, axes=(1, 2)),
            lambda noisy, sigma=sigma: nl_means(noisy, sigma),
        )
        row(f"sigma {sigma}", *(mean_psnr(pairs, rival) for rival in rivals))


def confocal(pictures):
    if pairs := confocal_pairs():
        heading("Real confocal frames", "noisy", "auto", "the rule")
        rivals = (np.asarray, denoise, bd.bilateral)
        scores = {name: [mean_psnr([pair], one) for one in rivals] for name, pair in pairs.items()}
        for name, values in {**scores, "mean": np.mean([*scores.values()], axis=0)}.items():
            row(name, *values)


def mixed(clean, each, sigma, seed):
    noisy = simulated.as_bytes(simulated.gaussian(clean, sigma, seed))
    return simulated.salt_and_pepper(noisy, each, seed)


def impulses(pictures):
    heading("Impulses", "noisy", "auto", "best median")
    cases = {
        "salt and pepper, 5% each": (mixed, 0.05, 0),
        "salt and pepper, 10% each": (mixed, 0.1, 0),
        "5% each, and Gaussian sigma 10": (mixed, 0.05, 10),
        **{f"random values, {s:.0%}": (simulated.random_impulses, s) for s in (0.05, 0.2, 0.4)},
    }
    for title, spoil in cases.items():
        pairs = pictures.spoiled(pictures.grey(), *spoil)
        medians = [
            max(psnr(clean, denoise(noisy, "median", radius=radius)) for radius in (1, 2, 3))
            for clean, noisy in pairs
        ]
        row(title, mean_psnr(pairs, np.asarray), mean_psnr(pairs, denoise), np.mean(medians))


def camera(pictures):
    heading("A camera: photons at white, demosaicing", "noisy", "auto", "best bilateral")
    for photons, kind, quality in product((100, 1000), simulated.DEMOSAICING, (None, 90)):
        options = {"demosaicing": kind, "quality": quality}
        pairs = pictures.spoiled(pictures.color(), simulated.camera, photons, **options)
        title = f"{photons}, {kind}"
        best = np.mean([best_bilateral(*pair) for pair in pairs])
        title += f", JPEG {quality}" if quality else ""
        row(title, mean_psnr(pairs, np.asarray), mean_psnr(pairs, denoise), best)


def correlated(pictures):
    heading("Blurred Gaussian noise of sigma 15, grey", "noisy", "auto", "best bilateral")
    for title, blur in {"by 0.6 px": 0.6, "by 1 px": 1.0, "by 1 px along rows": (0, 1.0)}.items():
        pairs = pictures.spoiled(pictures.grey()[:7], simulated.correlated, 15, blur)
        best = np.mean([best_bilateral(*pair) for pair in pairs])
        row(title, mean_psnr(pairs, np.asarray), mean_psnr(pairs, denoise), best)


def _tuned(noisy):
    return denoise(noisy, "bilateral", **bd.tune(noisy, "bilateral", **layout(noisy)).parameters)


def tuning(pictures):
    heading("tune(method='bilateral')", "tuned", "best setting", "mean loss", "worst loss")
    cases = {
        f"Gaussian sigma {sigma}": pictures.spoiled(pictures.grey(), simulated.gaussian, sigma)
        for sigma in (10, 25, 50)
    }
    for title, pairs in {**cases, "confocal frames": confocal_pairs().values()}.items():
        if pairs:
            ours = np.array([psnr(clean, _tuned(noisy)) for clean, noisy in pairs])
            best = np.array([best_bilateral(*pair) for pair in pairs])
            row(title, ours.mean(), best.mean(), (best - ours).mean(), (best - ours).max())


def drawings():
    y, x = np.indices((256, 256))
    waves = 100 + 50 * np.sin(x / 9) * np.cos(y / 14) + 60 * (x > y)
    return {
        "checkerboard": data.checkerboard(),
        "phantom": data.shepp_logan_phantom() * 255,
        "ramp": simulated.as_bytes(0.4 * x + 0.5 * y),
        "waves": waves.astype(np.float32),
        "rounded waves": simulated.as_bytes(waves),
        "zone plate": 128 + 100 * np.cos(((x - 128) ** 2 + (y - 128) ** 2) / 200),
        "blurred shape": ndimage.gaussian_filter(255.0 * data.horse(), 1.5),
        "colour wheel": data.colorwheel(),
    }


def harmless(pictures):
    """The mean is of squared errors: a picture that comes back unchanged has no finite PSNR."""
    heading("No noise added", "pooled", "worst", "unchanged")
    kinds = {"colour": pictures.color(), "grey": pictures.grey(), "synthetic": drawings().values()}
    for title, cleans in kinds.items():
        scores = np.array([psnr(clean, denoise(clean)) for clean in cleans])
        with np.errstate(divide="ignore"):
            pooled = -10 * np.log10(np.mean(10 ** (-scores / 10)))
        row(title, pooled, scores.min(), f"{np.isinf(scores).sum()} of {len(scores)}")


PARTS = (grey, color, volume, confocal, impulses, camera, correlated, tuning, harmless)


def main(words=()):
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--other", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args(words)
    if unknown := set(asked.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()!r}; choose from {', '.join(parts)}")
    if not FOLDER.is_dir():
        print("No sample images, so scikit-image's: set BILATDASK_SAMPLES to their folder.")
    for name in asked.parts or parts:
        parts[name](Pictures(asked.other, asked.seed))


if __name__ == "__main__":
    main(None)
