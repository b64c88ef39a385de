"""`bilatdask run`."""

from typing import Any

import click

from bilatdask.cli import jobs, options

_EXAMPLES = """\b
Examples:
  bilatdask run jobs/denoise.toml
  bilatdask run jobs/denoise.toml --input today.tif --output today.zarr --cluster local"""


@click.command("run", epilog=_EXAMPLES)
@jobs.job_file_options
@jobs.part_option
@jobs.dry_run_option
@options.json_option
@jobs.quiet_option
def command(dry_run: bool, as_json: bool, quiet: bool, **values: Any) -> int:
    """Run a job file, or go on with it. Flags replace the file's keys."""
    return jobs.carry_out(jobs.take_job(values), dry_run=dry_run, as_json=as_json, quiet=quiet)
