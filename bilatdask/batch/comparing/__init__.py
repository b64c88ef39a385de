"""The job that scores images against their references."""
