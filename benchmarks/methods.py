"""Every method at its defaults, and the peers: quality and speed in one table."""

import cv2
import numpy as np
from scipy import ndimage
from skimage import restoration

import bilatdask as bd
from benchmarks import simulated
from benchmarks.quality import Pictures, confocal_pairs, mean_psnr, mixed, nl_means, psnr
from benchmarks.samples import noisy_picture
from benchmarks.timing import race
from bilatdask.filters.registry import METHODS

SIGMA = 25
SIZE = 2048
NL_MEANS = "scikit-image `denoise_nl_means`"


def _on_bytes(function):
    return lambda image, sigma: function(simulated.as_bytes(image), sigma)


# Each is told the true deviation of the noise, which ours are not.
PEERS = {
    NL_MEANS: nl_means,
    "scikit-image `denoise_wavelet`": lambda image, sigma: restoration.denoise_wavelet(
        image.astype("f4"), sigma, rescale_sigma=False
    ),
    "scikit-image `denoise_tv_chambolle`": lambda image, sigma: restoration.denoise_tv_chambolle(
        image.astype("f4"), 0.8 * sigma
    ),
    "OpenCV `fastNlMeansDenoising`": _on_bytes(
        lambda image, sigma: cv2.fastNlMeansDenoising(image, h=sigma)
    ),
    "OpenCV `bilateralFilter`": lambda image, sigma: cv2.bilateralFilter(
        image.astype("f4"), 11, 1.95 * sigma, 1.8
    ),
    "SciPy `median_filter`": lambda image, sigma: ndimage.median_filter(image, 3),
}


def rivals():
    def ours(method, **options):
        return lambda image, sigma: bd.denoise(image, method, **options)

    first = {"`auto`": ours("auto"), "`auto`, `effort=fast`": ours("auto", effort="fast")}
    return first | {f"`{method}`": ours(method) for method in METHODS} | PEERS


def table():
    """Mean PSNR in dB on three kinds of noise, and speed beside non-local means, as Markdown."""
    cv2.setNumThreads(1)
    pictures = Pictures()
    cases = {
        f"Gaussian {SIGMA}": pictures.spoiled(pictures.grey(), simulated.gaussian, SIGMA),
        "confocal": list(confocal_pairs().values()),
        "impulses": pictures.spoiled(pictures.grey(), mixed, 0.05, 10),
    }
    cases = {title: pairs for title, pairs in cases.items() if pairs}
    print(f"| method | {' | '.join(cases)} | speed |\n|---|{'--:|' * (len(cases) + 1)}")
    print(
        "| no filter |", *(f"{mean_psnr(pairs, np.asarray):.1f} |" for pairs in cases.values()), "|"
    )
    image = noisy_picture(SIZE // 2, sigma=SIGMA)
    (unit,) = race(lambda: nl_means(image, SIGMA), rounds=2)
    for name, function in rivals().items():
        scores = [
            np.mean([psnr(c, function(n, float(np.std(n - c.astype(float))))) for c, n in pairs])
            for pairs in cases.values()
        ]
        function(image, SIGMA)
        (seconds,) = race(lambda function=function: function(image, SIGMA), rounds=2)
        speed = float(f"{unit / seconds:.2g}")
        print(f"| {name} |", *(f"{score:.1f} |" for score in scores), f"{speed:g} |", flush=True)


def speed():
    image, clean = noisy_picture(SIZE), noisy_picture(SIZE, sigma=0)
    ways = {
        "dual-domain (target 5 x)": lambda: bd.denoise(image, "dual-domain"),
        "auto, with tuning (target 2 x)": lambda: bd.denoise(image),
        "scikit-image denoise_nl_means": lambda: nl_means(image, 15),
    }
    scores = [psnr(clean, way()) for way in ways.values()]
    assert min(scores[:2]) > scores[2]  # They are different filters, and ours may not be worse.
    times = race(*ways.values(), rounds=2)
    print(f"\n{SIZE} x {SIZE} float32, one thread")
    for title, score, seconds in zip(ways, scores, times, strict=True):
        rate = SIZE**2 / seconds / 1e6
        print(f"{title:<34}{score:7.2f} dB{rate:7.1f} Mpx/s{times[-1] / seconds:7.1f} x")


def main():
    table()
    speed()


if __name__ == "__main__":
    main()
