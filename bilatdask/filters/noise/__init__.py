"""What an image's noise is like, and how that is found from a sample of the image alone."""
