"""SSIM, PSNR and noise, against scikit-image on one thread."""

from functools import partial

import numpy as np
from skimage import metrics as peer
from skimage.util import random_noise

import bilatdask as bd
from benchmarks.samples import noisy_picture
from benchmarks.timing import race


def _pair(size: int, dtype: str, color: bool = False) -> list[np.ndarray]:
    return [noisy_picture(size, color=color, sigma=sigma).astype(dtype) for sigma in (0, 15)]


def _row(case: str, samples: int, ours, theirs) -> None:
    mine, other = race(ours, theirs)
    speeds = f"{samples / mine / 1e6:10.0f} {samples / other / 1e6:13.1f}"
    print(f"{case:<40}{speeds} {other / mine:7.1f} x", flush=True)


def main() -> None:
    print(
        f"{'Million samples a CPU-second':<40}{'bilatdask':>10} {'scikit-image':>13} {'ratio':>9}"
    )
    volume = [picture.reshape(64, 256, 256) for picture in _pair(2048, "u2")]
    cases = {
        "2048 x 2048 uint8": (_pair(2048, "u1"), {}),
        "2048 x 2048 float32": (_pair(2048, "f4"), {}),
        "2048 x 2048 float64": (_pair(2048, "f8"), {}),
        "2048 x 2048 uint8, Gaussian": (_pair(2048, "u1"), {"gaussian_weights": True}),
        "1024 x 1024 RGB uint8": (_pair(1024, "u1", color=True), {"channel_axis": -1}),
        "64 x 256 x 256 uint16": (volume, {}),
    }
    for case, (pair, options) in cases.items():
        ours = partial(bd.metrics.ssim, *pair, data_range=255, **options)
        theirs = partial(peer.structural_similarity, data_range=255, **options)
        # scikit-image is timed on the data as they are, though it sums float32 in float32.
        assert abs(ours() - theirs(*(image.astype(float) for image in pair))) < 1e-6
        _row(f"SSIM, {case}", pair[0].size, ours, partial(theirs, *pair))

    clean, noisy = _pair(2048, "u1")
    ours, theirs = (
        partial(f, clean, noisy) for f in (bd.metrics.psnr, peer.peak_signal_noise_ratio)
    )
    assert abs(ours() - theirs()) < 1e-6
    _row("PSNR, 2048 x 2048 uint8", clean.size, ours, theirs)

    ours = partial(bd.add_noise, clean, "gaussian", variance=0.01, seed=0)
    theirs = partial(random_noise, clean, "gaussian", var=0.01, rng=0)
    assert abs(bd.metrics.psnr(clean, ours()) - bd.metrics.psnr(clean, 255 * theirs())) < 0.02
    _row("Gaussian noise, 2048 x 2048 uint8", clean.size, ours, theirs)


if __name__ == "__main__":
    main()
