"""Job files as people write and save them, and the examples in jobs/."""

import codecs
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import bilatdask as bd
from bilatdask import limits
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.job_file import job_text, load_job, parse_job
from bilatdask.cli import denoise, options
from tests.batch.jobs import cli, cli_json, names, read, refusal, store

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = sorted((ROOT / "jobs").glob("*.toml"))
HEAD = 'version = 1\ninput = "in.zarr"\noutput = "oût.zarr"\n'
TEXT = HEAD + "[filter]\nsigma_range = 60\nradius = 2\n"


def parsed(text):
    return parse_job(text.encode() if isinstance(text, str) else text, "job.toml", ".")


@pytest.fixture
def examples(here):
    shutil.copytree(ROOT / "jobs", "jobs", ignore=shutil.ignore_patterns("results"))


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_each_example_runs_and_writes_only_to_results(examples, example):
    before, job = names("jobs"), load_job(f"jobs/{example.name}")
    assert parsed(job_text(job)) == job
    assert cli("run", f"jobs/{example.name}", "--cluster", "threads", "--dry-run") == 0
    assert names("jobs") == before
    assert cli("run", f"jobs/{example.name}", "--cluster", "threads") == 0
    assert os.path.exists(getattr(job, "output", None) or job.csv)
    assert set(names("jobs")) - set(before) == {"results"}


def test_a_chain_equals_its_filters_in_a_row(examples):
    bd.run("jobs/chain.toml", chunks=48)
    noisy = np.asarray(Image.open("jobs/samples/photos/coins.png"))
    expected = bd.bilateral(ndimage.median_filter(noisy, 3, mode="mirror"), sigma_range=15)
    np.testing.assert_array_equal(tifffile.imread("jobs/results/coins.tif"), expected)
    residual = tifffile.imread("jobs/results/coins-residual.tif")
    np.testing.assert_array_equal(residual, noisy.astype(int) - expected)


def test_paths_start_from_the_file_and_flags_from_here(here):
    os.mkdir("project")
    Path("project/job.toml").write_text(TEXT + '[cluster]\nkind = "slurm"\nthreads = 4', "utf-8")
    own, other = store("project/in.zarr"), store("other.zarr", seed=1)
    words = ("run", "project/job.toml", "--cluster", "threads")
    assert cli(*words) == 0
    assert cli(*words, "--input", "other.zarr", "--output", "out.zarr") == 0
    np.testing.assert_array_equal(read("project/oût.zarr"), own)
    np.testing.assert_array_equal(read("out.zarr"), other)


def test_every_flag_is_a_key_and_every_key_is_described():
    flags = {flag.name for flag in denoise.command.params} - set(options.parameter_names())
    flags -= {"method", "dry_run", "as_json", "quiet"}
    assert flags <= {*DenoiseJob.model_fields, *Cluster.model_fields}
    for table, page in ((DenoiseJob, "jobs.md"), (Cluster, "clusters.md")):
        text = (ROOT / "docs" / page).read_text()
        assert [key for key in table.model_fields if f"`{key}`" not in text] == []


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-32"),
    ],
    ids=["mark", "CRLF", "CR", "UTF-16", "UTF-16 BE", "UTF-16 unmarked", "UTF-32"],
)
def test_how_a_file_is_saved_makes_no_difference(saved):
    job = parsed(saved)
    assert job == parsed(TEXT) and job.output.endswith("oût.zarr") and job.filter.sigma_range == 60


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("chunks = 32", "chunks = [32]"),
        ('chunks = "32,64"', "chunks = [32, 64]"),
        ("axes = 1", "axes = [1]"),
        ('cluster = "Slurm"', '[cluster]\nkind = "slurm"'),
        ('cluster.directives = "--nice"', 'cluster.directives = ["--nice"]'),
        ("cluster.walltime = 02:00:00", 'cluster.walltime = "02:00:00"'),
        ('filter = "median"', '[[filter]]\nmethod = "median"'),
    ],
)
def test_short_forms(one, other):
    assert parsed(HEAD + one) == parsed(HEAD + other)


@pytest.mark.parametrize("radius", ["2", "2.0", "[2, 2]"])
def test_a_number_serves_where_a_list_is_allowed(here, radius):
    expected = store("in.zarr")
    parsed(TEXT.replace("radius = 2", f"radius = {radius}")).run()
    np.testing.assert_array_equal(read("oût.zarr"), expected)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (TEXT.replace("output", "ouput"), "no key 'ouput'. Did you mean 'output'?"),
        (TEXT.replace("sigma_range", "sigma_rnage"), "Did you mean 'sigma_range'?"),
        (TEXT + 'method = "bilaterl"', "Did you mean 'bilateral'?"),
        (TEXT + "[cluster]\nworker = 2", "Did you mean 'workers'?"),
        (TEXT.replace("[filter]", "[filters]"), "Did you mean 'filter'?"),
        (HEAD + 'job = "denoize"', "Did you mean 'denoise'?"),
        (HEAD + "radius = 2", "Put it in the table [filter]"),
        (HEAD + "workers = 2", "Put it in the table [cluster]"),
        (TEXT + "chunks = 64", "Put it above [filter]"),
        (TEXT.replace("version = 1", ""), "Put `version = 1`"),
        (TEXT.replace("version = 1", "version = 2"), "Upgrade bilatdask"),
        ('version = 1\ninput = "in.zarr"', "needs output"),
        (HEAD + "chunks = true", "chunks must be a whole number"),
        (HEAD + "cluster.memory = 4", "such as '4GB'"),
        (HEAD + "cluster.walltime = 90", "such as '02:00:00'"),
        (HEAD + "overwrite = True", "lower case"),
        (HEAD + "mode = wrap", "Text needs quotes"),
        (HEAD + "mode = \u201cwrap\u201d", "straight quotes"),
        (HEAD + 'guide = "C:\\Users\\me.tif"', "Windows path"),
        (TEXT + "sigma_spatial = 1,5", "decimal point"),
        (TEXT + 'method = "os:system"', "unknown"),
        (TEXT.encode("cp1252"), "Line 3 is not UTF-8"),
        pytest.param("a = " + "[" * 5000, "nested too deeply", id="deep"),
        pytest.param("#" * (limits.MAX_JOB_FILE_BYTES + 1), "no job file", id="huge"),
    ],
    ids=lambda value: repr(value[-24:]),
)
def test_a_mistake_is_named_with_its_remedy(here, capsys, text, told):
    Path("job.toml").write_bytes(text.encode() if isinstance(text, str) else text)
    message = refusal(capsys, "run", "job.toml")
    assert message.startswith("error: job.toml: ") and told in message
    assert names(".") == ["job.toml"]


def test_python_takes_a_path_a_dict_or_a_job(here, capsys):
    expected = store("in.zarr")
    Path("job.toml").write_text(TEXT, "utf-8")
    keys = {"input": Path("in.zarr"), "output": "x", "filter": {"sigma_range": 60, "radius": 2}}
    for job in (Path("job.toml"), keys, load_job("job.toml")):
        assert bd.run(job, output="out.zarr", overwrite=True).details["regions_filtered"] == 12
        np.testing.assert_array_equal(read("out.zarr"), expected)
    assert cli_json(capsys, "run", "job.toml")["parameters"]["sigma_range"] == 60
    with pytest.raises(bd.InputError, match="cannot be read"):
        bd.run("absent.toml")
    with pytest.raises(bd.InputError, match="job must be"):
        bd.run(3)
