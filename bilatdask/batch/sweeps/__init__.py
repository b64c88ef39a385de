"""The sweep job: its inputs, its record and its results."""
