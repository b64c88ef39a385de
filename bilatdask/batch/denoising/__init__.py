"""The denoising job, for one image or a folder of them."""
