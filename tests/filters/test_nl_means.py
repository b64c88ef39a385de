"""Non-local means against a patch-by-patch version."""

import numpy as np
import pytest
from skimage.restoration import denoise_nl_means

import bilatdask as bd
from tests.filters import window_oracles as oracle
from tests.filters.scenes import MODES, psnr, run, scene


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("shape", "channels", "radii", "patch", "weights", "holes"),
    [
        ((8, 11), 1, (2, 3), (2, 1), "box", 0),
        ((7, 8), 3, (2, 2), (2, 2), "gaussian", 0.15),
        ((3, 4, 5), 1, (1, 1, 2), (1, 0, 1), "box", 0.1),
        ((90,), 2, (5,), (3,), "gaussian", 0),
    ],
)
def test_it_equals_its_definition(shape, channels, radii, patch, weights, holes, mode):
    image = scene(shape, channels, holes=holes)
    windows = {"radius": radii, "patch_radius": patch, "patch_weights": weights}
    result = run(image, "nl-means", h=9, sigma_noise=6, mode=mode, **windows)
    sigmas = np.divide(patch, 2) if weights == "gaussian" else np.inf
    np.testing.assert_allclose(
        result, oracle.nl_means(image, radii, patch, 9, 6, sigmas, mode), atol=1e-3
    )


def test_it_denoises_as_well_as_scikit_image():
    clean, noisy = scene((150, 300), sigma=0)[..., 0], scene((150, 300))[..., 0]
    theirs = denoise_nl_means(noisy, 5, 6, 0.7 * 8, sigma=8)
    assert psnr(clean, bd.denoise(noisy, "nl-means")) > psnr(clean, theirs) - 0.1


def test_h_follows_a_given_noise():
    image = scene((20, 20))
    np.testing.assert_array_equal(
        run(image, "nl-means", sigma_noise=10), run(image, "nl-means", sigma_noise=10, h=7)
    )
