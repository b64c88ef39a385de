"""`slurm` and `s3`. To use them elsewhere, import them with the two fixtures that they stand on."""

import uuid

import pytest

from tests.batch.servers import s3_server, slurm_cluster


@pytest.fixture(scope="session")
def slurm_daemons():
    with slurm_cluster() as cluster:
        yield cluster


@pytest.fixture
def slurm(slurm_daemons, monkeypatch, tmp_path):
    """An empty Slurm cluster of 4 CPUs, which `sbatch` reaches. The test runs in `tmp_path`."""
    monkeypatch.setenv("SLURM_CONF", slurm_daemons.conf)
    monkeypatch.chdir(tmp_path)
    yield slurm_daemons
    slurm_daemons.cancel(slurm_daemons.jobs())
    slurm_daemons.wait_until_empty()


@pytest.fixture(scope="session")
def s3_environment():
    with s3_server() as env:
        yield env


@pytest.fixture
def s3(s3_environment, monkeypatch):
    """The address of a new bucket on a local server, which this process and its children reach."""
    s3fs = pytest.importorskip("s3fs")
    for name, value in s3_environment.items():
        monkeypatch.setenv(name, value)
    for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "FSSPEC_S3_ENDPOINT_URL"):
        monkeypatch.delenv(name, raising=False)
    s3fs.S3FileSystem.clear_instance_cache()
    bucket = f"bucket-{uuid.uuid4().hex[:12]}"
    s3fs.S3FileSystem().mkdir(bucket)
    yield f"s3://{bucket}"
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.fixture
def here(tmp_path, monkeypatch):
    """The test runs in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
