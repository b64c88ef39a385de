"""The limits past which work is refused. docs/limits.md states them for users."""

MAX_RADIUS = 1024
MAX_WINDOW_PIXELS = 5_000_000
MAX_ITERATIONS = 1000
MAX_COLOR_CHANNELS = 512
MAX_IMAGE_BYTES = 2**50
MAX_WHOLE_BYTES = 2**32
# Values of one swept parameter; candidates of one sweep; cells of its result (images x noise
# settings x methods x parameters). An optimiser's space may be larger: it visits few points.
MAX_SWEEP_VALUES = 10_000
MAX_SWEEP_CANDIDATES = 100_000
MAX_SWEEP_CELLS = 500_000
# The width of an SSIM or IQI window. The sums of that many rows are held at once.
MAX_METRIC_WINDOW = 255
MAX_WORKERS = 100_000  # Workers that one job asks a queue for, and parts of a job array.
MAX_LOCAL_WORKERS = 1024  # Threads or worker processes on one machine.
MAX_JOB_FILE_BYTES = 2**20  # A job file is a page of settings, never data.
MAX_REGIONS = 200_000_000  # Regions of one image: the driver keeps a byte for each.
MAX_HELD_WINDOW_PIXELS = 2**16  # For filters that sort a window, or keep all of its weights.
MAX_WAVELET_LEVELS = 12
MAX_REACH = 4096  # The halo of a wavelet transform or a bilateral grid, in pixels.
MAX_GRID_FLOATS_PER_PIXEL = 32  # Past it, fast-bilateral uses the exact filter.
# Planes of one image that `compare --per-plane` scores apart. Each has a row in memory.
MAX_SCORED_PLANES = 1_000_000
