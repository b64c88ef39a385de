"""The other methods beside SciPy, scikit-image and OpenCV, on one thread; and their quality."""

import numpy as np

import bilatdask as bd
from benchmarks.samples import FOLDER, noisy_picture
from benchmarks.timing import race

SIZE = 2048
SIGMAS = (10, 20, 30, 40, 50)
PAPER = (34.8, 30.4, 27.5, 25.3, 23.6)  # Sirisha, Dhilli and Govinda, table 2.


def psnr(reference, image, peak=255.0):
    return 10 * np.log10(peak**2 / np.mean((np.asarray(image, float) - reference) ** 2))


def report(title, ours, peer, target, rounds=3):
    mine, theirs = race(ours, peer, rounds=rounds)
    rate = SIZE**2 / mine / 1e6
    print(f"{title:<66}{rate:7.1f} Mpx/s {theirs / mine:7.1f} x   (target {target})", flush=True)


def barbara():
    from PIL import Image

    path = FOLDER / "clean" / "set12" / "09_barbara.png"
    if not path.exists():
        print("No sample images, so no Barbara: set BILATDASK_SAMPLES to their folder.")
        return
    clean, rng = np.asarray(Image.open(path), np.float32), np.random.default_rng(0)
    noisy = [(clean + rng.normal(0, s, clean.shape)).clip(0, 255).astype("f4") for s in SIGMAS]
    rows = {"Barbara, PSNR at sigma": SIGMAS, "noisy": [psnr(clean, one) for one in noisy]}
    for method in ("bilateral", "wavelet", "bilateral-wavelet", "two-stage"):
        rows[method] = [psnr(clean, bd.denoise(one, method)) for one in noisy]
    rows["the paper's bilateral-wavelet"] = PAPER
    for title, values in rows.items():
        print(f"{title:<32}" + "".join(f"{value:8.2f}" for value in values))


def impulses():
    from PIL import Image

    paths = sorted((FOLDER / "clean" / "set12").glob("*.png"))
    if not paths:
        return
    rng = np.random.default_rng(0)
    methods = {
        "median": {"method": "median"},
        "median, reflect": {"method": "median", "mode": "reflect"},
        "enhanced-bilateral": {"method": "enhanced-bilateral", "sigma_range": 10},
    }
    print(f"\n{'Set12, mean PSNR':<42}" + "".join(f"{name:>20}" for name in methods))
    for share, sigma in ((0.05, 0), (0.1, 0), (0.05, 10)):
        scores = []
        for path in paths:
            clean = np.asarray(Image.open(path), np.float32)
            noisy = (clean + rng.normal(0, sigma, clean.shape)).clip(0, 255).astype("f4")
            draw = rng.random(clean.shape)
            noisy[draw < share], noisy[draw > 1 - share] = 0, 255
            scores.append([psnr(clean, bd.denoise(noisy, **p)) for p in methods.values()])
        title = f"salt and pepper {share} each, sigma {sigma}"
        print(f"{title:<42}" + "".join(f"{score:20.2f}" for score in np.mean(scores, axis=0)))


def enhanced(image):
    from scipy.ndimage import median_filter

    for radius in (1, 2):

        def ours(radius=radius):
            return bd.denoise(image, "enhanced-bilateral", radius=radius, sigma_range=10)

        def peer(radius=radius):
            return median_filter(image, 2 * radius + 1, mode="mirror")

        # Two different filters: ours is a mean of the middle third of the window.
        median = peer()
        assert psnr(median, ours()) > 33
        assert np.array_equal(median, bd.denoise(image, "median", radius=radius))
        report(f"enhanced-bilateral, radius {radius} / SciPy median_filter", ours, peer, 10)


def nl_means(image):
    from skimage.restoration import denoise_nl_means

    def ours():
        return bd.denoise(image, "nl-means", radius=6, patch_radius=2, h=10.5, sigma_noise=15)

    def peer():
        return denoise_nl_means(image, 5, 6, 10.5, sigma=15, fast_mode=True)

    # The fast mode's patches are one pixel short of their size, so it agrees only roughly.
    assert psnr(peer(), ours()) > 35
    report("nl-means, patch 5, distance 6 / scikit-image fast mode", ours, peer, 10, rounds=2)


def guided(image):
    import cv2

    cv2.setNumThreads(1)
    color = noisy_picture(SIZE, color=True)
    for data, radius in ((image, 2), (image, 8), (image, 16), (color, 4)):
        options = {"mode": "reflect", "channel_axis": -1 if data is color else None}

        def ours(data=data, radius=radius, options=options):
            return bd.denoise(data, "guided", radius=radius, sigma_range=30, **options)

        def peer(data=data, radius=radius):
            return cv2.ximgproc.guidedFilter(data, data, radius, 30**2)

        assert np.abs(ours() - peer()).max() < 0.1
        kind = "colour" if data is color else "grey"
        report(f"guided, {kind}, radius {radius} / OpenCV guidedFilter", ours, peer, 1)


def wavelets(image):
    from skimage.restoration import denoise_wavelet

    for wavelet in ("db8", "db2"):

        def ours(wavelet=wavelet):
            return bd.denoise(image, "bilateral-wavelet", wavelet=wavelet, levels=3)

        def peer(wavelet=wavelet):
            return denoise_wavelet(image, wavelet=wavelet, wavelet_levels=3, rescale_sigma=False)

        # The peer is the wavelet stage alone.
        alone = bd.denoise(image, "wavelet", wavelet=wavelet, mode="reflect")
        assert psnr(peer(), alone) > 60
        ours()
        report(f"bilateral-wavelet, {wavelet} / scikit-image denoise_wavelet", ours, peer, 0.5)


def fast(image):
    span = float(np.ptp(image))

    def run(method, sigma):
        return lambda: bd.denoise(image, method, sigma_spatial=sigma, sigma_range=span / 10)

    exact, at16, at64 = run("bilateral", 16), run("fast-bilateral", 16), run("fast-bilateral", 64)
    agreement = psnr(exact(), at16(), span)
    report(f"fast-bilateral, sigma 16 / exact; {agreement:.1f} dB (target 45)", at16, exact, 20, 2)
    report("fast-bilateral, sigma 64 / itself at sigma 16", at64, at16, 1, rounds=5)


def main():
    barbara()
    impulses()
    print(f"\n{SIZE} x {SIZE} float32, one thread: our speed, and its ratio to the peer's")
    image = noisy_picture(SIZE)
    for part in (enhanced, nl_means, guided, wavelets, fast):
        part(image)


if __name__ == "__main__":
    main()
