"""A Dask worker that is back at once when it is killed: `python -m ... ADDRESS`.

Dask's nanny would import everything anew, and gives up on a worker that dies while it starts.
"""

import asyncio
import os
import signal
import sys

from distributed import Worker

import bilatdask as bd
import bilatdask.batch.denoising.image_run
from tests.batch.jobs import FILTER, noisy
from tests.batch.servers import LOOPBACK


async def work(address):
    local = {"host": LOOPBACK, "dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    async with Worker(address, nthreads=1, memory_limit=0, **local) as worker:
        await worker.finished()


def main(address):
    bd.bilateral(noisy((32, 32)), **FILTER)  # Loads the kernel once, for all its lives.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    while True:
        if not (child := os.fork()):
            try:
                asyncio.run(work(address))
            finally:
                os._exit(0)
        try:
            if os.waitpid(child, 0)[1] == 0:  # The scheduler has gone.
                return
        except KeyboardInterrupt:
            os.kill(child, signal.SIGKILL)
            return


if __name__ == "__main__":
    main(sys.argv[1])
