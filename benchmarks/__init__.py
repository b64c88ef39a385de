"""Speed and quality beside peers. Run `python -m benchmarks` for the list."""
