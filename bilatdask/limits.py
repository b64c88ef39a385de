"""The limits past which work is refused. docs/limits.md states them for users."""

MAX_RADIUS = 1024
MAX_WINDOW_PIXELS = 5_000_000
MAX_ITERATIONS = 1000
MAX_COLOR_CHANNELS = 512
MAX_IMAGE_BYTES = 2**50
MAX_WHOLE_BYTES = 2**32
