"""TIFF in all its kinds: plain, ImageJ, OME, GeoTIFF and whole-slide pyramids."""
