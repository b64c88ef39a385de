"""Workers from a batch queue: asked for while there is work, and replaced when they are lost.

Dask's own adaptive scaling does not notice a job that ends before its worker connects, and waits
for it for ever. This asks the queue.
"""

import asyncio
import ipaddress
import logging
import os
import socket
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from math import ceil

from distributed import Security
from distributed.utils import get_ip_interface

from bilatdask.batch.clusters import allocator
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.clusters.connect import LOOPBACK, own_scheduler
from bilatdask.batch.clusters.dask_pool import DaskPool
from bilatdask.batch.clusters.queues import QueueJob
from bilatdask.batch.table import parse_seconds
from bilatdask.errors import InputError, RunError
from bilatdask.formats.storage import unique

log = logging.getLogger("bilatdask")

_TICK_SECONDS = 0.25
_ASK_SECONDS = 5.0  # Between questions to the queue, which all its users share.
_IDLE_SECONDS = 60.0
_REFUSED_SECONDS = 60.0
_STRIKES = 3


@contextmanager
def queue_pool(cluster: Cluster) -> Iterator[DaskPool]:
    """A scheduler in this process, with TLS under credentials that end with it."""
    worker_job(cluster, "check", []).check_tools()
    host = _host(cluster)
    os.makedirs(cluster.logs, exist_ok=True)
    with ExitStack() as stack:
        security = Security.temporary() if cluster.tls else None
        protocol = "tls://" if security else "tcp://"
        try:
            client = stack.enter_context(
                own_scheduler(host=host, n_workers=0, security=security, protocol=protocol)
            )
        except (OSError, RuntimeError) as error:
            raise InputError(
                f"A scheduler cannot listen on {host}: {error}. Set host or interface in [cluster]."
            ) from None
        arguments = [client.scheduler.address]
        if security:
            # Beside the logs, because workers must read them. Only this user can.
            keys = stack.enter_context(tempfile.TemporaryDirectory("", ".tls-", cluster.logs))
            arguments += _credentials(security, os.path.abspath(keys))
        # Otherwise a worker listens where the scheduler is reached from.
        if ipaddress.ip_address(host).is_loopback:
            arguments += ["--host", host]
        elif cluster.interface:
            arguments += ["--interface", cluster.interface]
        pool = DaskPool(client, cluster.worker_count * (cluster.threads or 1))
        fleet = _Fleet(cluster, pool, arguments)
        pool.failure = lambda: fleet.failure
        running = asyncio.run_coroutine_threadsafe(fleet.supervise(), client.loop.asyncio_loop)
        try:
            yield pool
        finally:
            fleet.stopping = True
            running.result()


def lifetime(walltime: int) -> tuple[int, int]:
    """When a worker retires, give or take a stagger, so that it ends inside its wall time."""
    margin = min(max(walltime // 10, 20), 300, walltime // 2)
    stagger = (walltime - margin) // 20
    return walltime - margin - stagger, stagger


def worker_job(cluster: Cluster, name: str, arguments: Sequence[str]) -> QueueJob:
    """The queue job of one worker."""
    seconds, threads = parse_seconds(cluster.walltime), cluster.threads or 1
    life, stagger = lifetime(seconds)
    command = [sys.executable, "-m", "distributed.cli.dask_worker", *arguments]
    command += ["--name", name, "--nthreads", str(threads), "--no-nanny", "--memory-limit", "0"]
    command += ["--lifetime", f"{life}s", "--lifetime-stagger", f"{stagger}s"]
    command += ["--death-timeout", "60", "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    command += ["--preload", allocator.__name__]
    return QueueJob(
        cluster, name, command, threads=threads, memory=cluster.worker_bytes, seconds=seconds
    )


def _host(cluster: Cluster) -> str:
    """The one address that the scheduler listens on."""
    try:
        if cluster.interface:
            return get_ip_interface(cluster.interface)
        return socket.gethostbyname(cluster.host or socket.gethostname())
    except (OSError, ValueError) as error:
        raise InputError(
            f"This node's address is unknown: {error}. Set host or interface in [cluster]."
        ) from None


def _credentials(security: Security, folder: str) -> list[str]:
    arguments = []
    for name, text in security.get_tls_config_for_role("worker").items():
        if name != "ciphers":
            path = os.path.join(folder, f"{name}.pem")
            with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
                file.write(text)
            arguments += [f"--tls-{name.replace('_', '-')}", path]
    return arguments


@dataclass
class _Member:
    job: QueueJob
    joined: bool = False
    busy_at: float = field(default_factory=time.monotonic)


class _Fleet:
    """Runs on the scheduler's event loop, and so may read its state."""

    def __init__(self, cluster: Cluster, pool: DaskPool, arguments: list[str]) -> None:
        self.cluster, self.pool, self.arguments = cluster, pool, arguments
        self.members: dict[str, _Member] = {}
        self.stopping = False
        self.failure: str | None = None
        self.strikes = 0
        self.ask_at = self.submit_at = 0.0

    async def supervise(self) -> None:
        try:
            while not self.stopping:
                await self._release_lost_and_idle()
                await self._release_stillborn()
                await self._recruit()
                await asyncio.sleep(_TICK_SECONDS)
        except Exception as error:
            self.failure = str(error)
        finally:
            for name in list(self.members):
                await self._release(name)

    async def _release(self, name: str) -> None:
        with suppress(OSError):
            await self.members.pop(name).job.cancel()

    async def _release_lost_and_idle(self) -> None:
        scheduler, now = self.pool.client.cluster.scheduler, time.monotonic()
        working = {state.name: bool(state.processing) for state in scheduler.workers.values()}
        for name, member in list(self.members.items()):
            if name in working and not member.joined:
                member.joined, member.busy_at, self.strikes = True, now, 0
            if working.get(name) or (self.pool.demand and not member.joined):
                member.busy_at = now
            if (member.joined and name not in working) or now - member.busy_at > _IDLE_SECONDS:
                await self._release(name)

    async def _release_stillborn(self) -> None:
        if time.monotonic() < self.ask_at:
            return
        self.ask_at = time.monotonic() + _ASK_SECONDS
        lost = None
        for name, member in list(self.members.items()):
            if member.joined:
                continue
            if await member.job.is_queued():
                self.members[name] = self.members.pop(name)  # Another's turn next time.
                break
            lost = member.job
            await self._release(name)
        self.strikes += lost is not None
        if lost and self.strikes >= _STRIKES and not any(m.joined for m in self.members.values()):
            raise RunError(
                f"Workers keep ending before they reach the scheduler at {self.arguments[0]}. "
                f"See {lost.log}. They need this Python, these files, and a route to that "
                "address: set interface or host in [cluster]."
            )

    async def _recruit(self) -> None:
        wanted = min(
            ceil(self.pool.demand / (self.cluster.threads or 1)), self.cluster.worker_count
        )
        while len(self.members) < wanted and time.monotonic() >= self.submit_at:
            if self.stopping:
                return
            name = f"worker-{unique()}"
            job = worker_job(self.cluster, name, self.arguments)
            try:
                await job.submit()
            except RunError as error:
                if not self.members:
                    raise
                # As a rule, the limit on one user's jobs. Those that run can do the work.
                if not self.submit_at:
                    log.info("%s Going on with %d workers.", error, len(self.members))
                self.submit_at = time.monotonic() + _REFUSED_SECONDS
            else:
                self.members[name] = _Member(job)
