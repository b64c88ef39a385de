"""deploy/: its files against their schemas, and its commands as plain processes on loopback."""

import os
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import pytest
import yaml
from distributed import Client

from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.job_file import write_job
from tests.batch.jobs import FILTER, cli, cli_json, read, store
from tests.batch.servers import (
    LOOPBACK,
    free_ports,
    greeting_to_a_stranger,
    is_listening,
    needs_jobqueue,
    running,
    wait_for,
)

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
MANIFESTS = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
CONTAINERS = {
    container["name"]: container
    for path in MANIFESTS
    for document in yaml.safe_load_all(path.read_text())
    if "template" in document["spec"]
    for container in document["spec"]["template"]["spec"]["containers"]
}


@pytest.fixture
def expected(here):
    """What job.toml writes."""
    write_job(DenoiseJob(input="in.zarr", output="out.zarr", filter=FILTER), "job.toml")
    return store("in.zarr")


def test_the_dockerfile_copies_what_exists_and_is_not_ignored():
    parser = pytest.importorskip("dockerfile_parse").DockerfileParser(str(DEPLOY / "Dockerfile"))
    steps = [(step["instruction"], step["value"]) for step in parser.structure]
    known = {"COMMENT", "FROM", "COPY", "RUN", "ENV", "USER", "WORKDIR", "ENTRYPOINT", "CMD"}
    assert {name for name, _ in steps} == known
    sources = {word for name, text in steps if name == "COPY" for word in shlex.split(text)[:-1]}
    lines = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    assert sources == {line[1:] for line in lines if line.startswith("!")}
    assert all((ROOT / source).exists() for source in sources)
    assert not dict(steps)["USER"].startswith(("0", "root"))


def test_the_compose_file_fits_its_schema_and_publishes_no_port():
    pytest.importorskip("check_jsonschema")
    command = (sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec")
    subprocess.run([*command, DEPLOY / "compose.yaml"], check=True)
    assert not any("ports" in service for service in SERVICES.values())


@pytest.mark.parametrize("path", MANIFESTS, ids=lambda path: path.name)
def test_manifests_fit_the_strict_schema(path):
    validator = pytest.importorskip("kubernetes_validate")
    for document in yaml.safe_load_all(path.read_text()):
        validator.validate(document, "1.31", strict=True)
    document["spec"]["misspelt"] = 1
    with pytest.raises(validator.ValidationError):
        validator.validate(document, "1.31", strict=True)


def test_the_parts_of_the_indexed_job_make_the_whole(expected):
    count = yaml.safe_load((DEPLOY / "kubernetes/parts.yaml").read_text())["spec"]["completions"]
    for index in range(count):
        words = [word.replace("$(PART)", str(index)) for word in CONTAINERS["part"]["args"]]
        assert cli(*words) == 0
    np.testing.assert_array_equal(read("out.zarr"), expected)


def test_the_clusters_commands_run_a_job_over_tls_and_admit_no_stranger(expected, here):
    subprocess.run([sys.executable, DEPLOY / "make_tls.py", "dask.pem"], check=True)
    assert os.stat("dask.pem").st_mode & 0o777 == 0o600
    settings = (DEPLOY / "tls.yaml").read_text().replace("/tls/", f"{here}/")
    Path("tls.yaml").write_text(settings)
    port, dashboard = free_ports(2)
    address = f"tls://{LOOPBACK}:{port}"

    def on_loopback(words):
        return [address if word.startswith("tls://") else word for word in words]

    def server(words, *more):  # A flag's last value counts.
        command = (sys.executable, "-m", *on_loopback(words), "--host", LOOPBACK, *more)
        return running(*command, env={**os.environ, "DASK_CONFIG": str(here / "tls.yaml")})

    with ExitStack() as stack:
        ports = ("--port", port, "--dashboard-address", f"{LOOPBACK}:{dashboard}")
        stack.enter_context(server(SERVICES["scheduler"]["entrypoint"], *ports))
        stack.enter_context(server(SERVICES["worker"]["entrypoint"]))
        stack.enter_context(server(CONTAINERS["worker"]["command"]))
        wait_for(lambda: is_listening(port), "the scheduler")
        assert is_listening(dashboard)  # The compose file's health check.
        comm = dask.config.merge(dask.config.config, yaml.safe_load(settings))["distributed"][
            "comm"
        ]
        with dask.config.set({"distributed.comm": comm}):
            with Client(address, set_as_default=False, timeout=120) as client:
                client.wait_for_workers(2, timeout=240)
            for words in (SERVICES["job"]["command"], CONTAINERS["driver"]["args"]):
                assert cli(*on_loopback(words), "--overwrite") == 0
                np.testing.assert_array_equal(read("out.zarr"), expected)
        assert greeting_to_a_stranger(port) == b""


@needs_jobqueue
def test_the_sites_settings_reach_the_script(expected, capsys):
    site = yaml.safe_load((DEPLOY / "slurm/jobqueue.yaml").read_text())["jobqueue"]["slurm"]
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in site.items()}):
        script = cli_json(capsys, "submit", "job.toml", "--cluster", "slurm", "--dry-run")["script"]
    assert "#SBATCH --requeue" in script and "export OMP_NUM_THREADS=1" in script


def test_the_array_script_completes_on_slurm(expected, slurm, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    command = ("sbatch", "--array=1-2", DEPLOY / "slurm/array.sbatch", "job.toml")
    subprocess.run(command, check=True)
    slurm.wait_until_empty()
    np.testing.assert_array_equal(read("out.zarr"), expected)
