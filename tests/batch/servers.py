"""A real single-node Slurm, and an S3 server, on loopback, for as long as a test needs them."""

import getpass
import ipaddress
import os
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

import pytest

LOOPBACK = "127.0.0.1"
# Importing it here would take Ctrl-C from every later test.
needs_jobqueue = pytest.mark.skipif(not find_spec("dask_jobqueue"), reason="no dask-jobqueue")
_SLURM_PATH = f"{os.environ.get('PATH', '')}:/usr/sbin"

_SLURM_CONF = """\
ClusterName=tests
SlurmctldHost=localhost({host})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={root}/munge.socket
StateSaveLocation={root}/state
SlurmdSpoolDir={root}/spool
SlurmctldPidFile={root}/slurmctld.pid
SlurmdPidFile={root}/slurmd.pid
SlurmctldLogFile={root}/slurmctld.log
SlurmdLogFile={root}/slurmd.log
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
ReturnToService=2
KillWait=5
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=500
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr={host} CPUs=4 RealMemory=16000
PartitionName=main Nodes=localhost Default=YES MaxTime=INFINITE State=UP
"""


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [one.getsockname()[1] for one in sockets]


def wait_for(condition, what, seconds=240):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def greeting_to_a_stranger(port):
    """What a test's own TLS server sends to a client with no certificate. Dask speaks first."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with socket.create_connection((LOOPBACK, port), timeout=120) as plain:
        try:
            with context.wrap_socket(plain) as link:
                return link.recv(1)
        except (ssl.SSLError, ConnectionError):
            return b""


@contextmanager
def running(*command, **options):
    """A process that is stopped, by its id, at the end."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([str(word) for word in command], **{**quiet, **options})
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(20)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


class Slurm:
    """The tools of one test cluster, which `conf` alone leads them to."""

    def __init__(self, conf):
        self.conf = str(conf)

    def tool(self, *command):
        env = {**os.environ, "SLURM_CONF": self.conf}
        return subprocess.run(command, env=env, capture_output=True, text=True).stdout

    def jobs(self, *options):
        """The ids of the jobs that wait or run."""
        return self.tool("squeue", "-h", "-o", "%i", *options).split()

    def cancel(self, ids, *options):
        if ids:
            self.tool("scancel", *options, *ids)

    def wait_until_empty(self):
        wait_for(lambda: time.sleep(0.3) or not self.jobs(), "the queue to empty", 600)


@contextmanager
def slurm_cluster():
    """Start munge and Slurm in a folder of their own. Skips if that cannot be done here."""
    names = ("munged", "mungekey", "slurmctld", "slurmd", "sbatch")
    tools = {name: shutil.which(name, path=_SLURM_PATH) for name in names}
    if not all(tools.values()):
        pytest.skip("Slurm is not installed: apt-get install slurmctld slurmd slurm-client munge")
    # Slurm listens on whatever the host's name resolves to.
    try:
        host = socket.gethostbyname(socket.gethostname())
    except OSError:
        host = None
    if host is None or not ipaddress.ip_address(host).is_loopback:
        pytest.skip("Slurm would listen beyond loopback: this host's name is not 127.x.x.x")
    with ExitStack() as stack:
        # Not under pytest's folders: a socket's path must be short, and open to all on its way.
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", dir="/tmp")))
        root.chmod(0o755)
        for name in ("state", "spool"):
            (root / name).mkdir()
        settings = {"root": root, "host": host, "ports": free_ports(2), "user": getpass.getuser()}
        (root / "slurm.conf").write_text(_SLURM_CONF.format(**settings))
        slurm, env = Slurm(root / "slurm.conf"), {**os.environ, "SLURM_CONF": f"{root}/slurm.conf"}
        subprocess.run([tools["mungekey"], "-c", "-k", root / "munge.key"], check=True)
        files = [f"--{kind}-file={root}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = [tools["munged"], "-F", f"--origin={LOOPBACK}", f"--socket={root}/munge.socket"]
        stack.enter_context(running(*munge, *files))
        wait_for((root / "munge.socket").exists, "munge", 60)
        stack.enter_context(running(tools["slurmctld"], "-D", "-c", env=env))
        stack.enter_context(running(tools["slurmd"], "-D", "-N", "localhost", env=env))
        wait_for(lambda: slurm.tool("sinfo", "-h", "-o", "%T").strip() == "idle", "the node", 90)
        try:
            yield slurm
        finally:
            slurm.cancel(slurm.jobs())
            slurm.wait_until_empty()


@contextmanager
def s3_server():
    """Start moto. Yields the environment under which every S3 library asks it, and nothing else."""
    pytest.importorskip("moto")
    (port,) = free_ports(1)
    endpoint = f"http://{LOOPBACK}:{port}"
    env = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "no_proxy": LOOPBACK,
    }
    command = (sys.executable, "-m", "moto.server", "-H", LOOPBACK, "-p", port)
    with running(*command, env={**os.environ, **env}):
        wait_for(lambda: is_listening(port), "the S3 server", 90)
        yield env
