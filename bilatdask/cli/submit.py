"""`bilatdask submit`."""

from typing import Any

import click

from bilatdask.cli import jobs, options

_EXAMPLES = """\b
Examples:
  bilatdask submit jobs/slurm.toml --dry-run
  bilatdask submit jobs/denoise.toml --cluster slurm --parts 100 --walltime 2h"""


@click.command("submit", epilog=_EXAMPLES)
@jobs.job_file_options
@click.option("--parts", type=int, metavar="N", help="Submit an array of N jobs, and no driver.")
@click.option("--dry-run", is_flag=True, help="Print the batch script, and submit nothing.")
@options.json_option
def command(parts: int | None, dry_run: bool, as_json: bool, **values: Any) -> None:
    """Check a job file, hand it to a batch queue, and return.

    The queue runs a driver, which asks for workers of its own. You can log out, and follow it
    with 'bilatdask status OUT'. If it is cut short, submit it again to go on.
    """
    from bilatdask.batch.submit import submit

    jobs.show(submit(jobs.take_job(values), parts=parts, dry_run=dry_run), as_json)
