"""Starting a Dask cluster, or connecting to one.

A Dask port runs code for whoever reaches it, and Dask's defaults listen on every interface. So
each server that starts here is told its address.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.util import find_spec
from typing import Any

import dask
from distributed import Client, LocalCluster, Status

from bilatdask.batch.clusters import allocator
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.clusters.dask_pool import DaskPool
from bilatdask.batch.clusters.pool import active_client, capacity, machine_memory
from bilatdask.batch.table import parse_bytes
from bilatdask.errors import InputError, install_extra

log = logging.getLogger("bilatdask")

LOOPBACK = "127.0.0.1"
_SETTINGS = {
    # Results are tiny, so there is nothing to spill, and a paused worker would never go on.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.profile.enabled": False,
    # Dask's watch on itself takes time from workers that share the machine.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.scheduler.dashboard.tasks.task-stream-length": 10_000,
}


@contextmanager
def connect(cluster: Cluster) -> Iterator[DaskPool]:
    """A pool on any cluster but this process's threads."""
    with ExitStack() as stack:
        if cluster.queued:
            from bilatdask.batch.clusters.queue_workers import queue_pool

            yield stack.enter_context(queue_pool(cluster))
        elif cluster.kind == "local":
            slots, memory = capacity(cluster)
            threads = cluster.threads or 1
            client = stack.enter_context(
                own_scheduler(
                    host=LOOPBACK,
                    n_workers=slots // threads,
                    threads_per_worker=threads,
                    memory_limit=memory * threads,
                    preload=[allocator.__name__],
                    worker_dashboard_address=f"{LOOPBACK}:0",
                )
            )
            pool = DaskPool(client, slots)
            pool.failure = partial(_local_failure, client.cluster)
            yield pool
        else:
            client = stack.enter_context(_existing(cluster))
            yield DaskPool(client, sum(client.nthreads().values()))


def _local_failure(servers: LocalCluster) -> str | None:
    # A nanny replaces a killed worker, but gives up on one that dies while it starts.
    if any(one.status not in (Status.closed, Status.failed) for one in [*servers.workers.values()]):
        return None
    return "Every worker process has ended, and could not be started again. Is memory short?"


@contextmanager
def own_scheduler(**options: Any) -> Iterator[Client]:
    """A client of a new scheduler in this process, whose dashboard is on loopback."""
    with (
        dask.config.set(_SETTINGS),
        LocalCluster(
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_port=0,
            processes=True,
            silence_logs=logging.CRITICAL,
            **options,
        ) as servers,
        Client(servers, set_as_default=False) as client,
    ):
        port = servers.scheduler.http_server.port
        hint = "" if find_spec("bokeh") else f" (Its plots need bokeh. {install_extra('cluster')})"
        log.info("Dashboard: http://%s:%d/status%s", LOOPBACK, port, hint)
        yield client


@contextmanager
def _existing(cluster: Cluster) -> Iterator[Client]:
    if (client := active_client(cluster)) is not None:
        yield client
        return
    place = cluster.kind or ""
    if place.endswith(".json") and not os.path.isfile(place):
        raise InputError(f"The scheduler file {place} does not exist. Start the scheduler first.")
    where = {"scheduler_file" if place.endswith(".json") else "address": place}
    try:
        client = Client(**where, set_as_default=False, timeout=10)
    except (OSError, TypeError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(
            f"No scheduler answers at {place}: {str(error).rstrip('.')}. Check that it runs, and "
            "for tls:// that Dask's configuration names the certificates."
        ) from None
    with client:
        yield client


def existing_capacity(cluster: Cluster) -> tuple[int, int]:
    """The threads of a running cluster, and the memory for each on its smallest worker."""
    with _existing(cluster) as client:
        slots = sum(client.nthreads().values())
        workers = client.scheduler_info()["workers"].values()
    shares = [one["memory_limit"] // one["nthreads"] for one in workers if one["memory_limit"]]
    if cluster.memory:
        shares = [parse_bytes(cluster.memory) // (cluster.threads or 1)]
    return max(slots, 1), min(shares, default=machine_memory())
