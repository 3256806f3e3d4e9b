"""The whole job against the baseline, with both reading from the same place."""

import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from privopt.engine.spark.classes import VARIABLE
from scripts.benchmarks import baseline
from scripts.benchmarks.measure import Run, manifest, module, new_id, report, timed
from scripts.benchmarks.workload import DATA, Workload

INPUTS = {
    "records": "records",
    "problem.bids": "bids.parquet",
    "problem.inventory": "inventory.parquet",
}
JOB = Path("jobs/privopt_job.py")
FROM_CATALOG = Path(__file__).with_name("from_catalog.py")
# The baseline's settings, and none of local mode's.
SUBMIT = (
    *(Path(sys.executable).with_name("spark-submit"), "--master", "local[*]"),
    *("--driver-memory", "6g", "--conf", "spark.ui.enabled=false"),
)


def local(workload: Workload) -> None:
    job = workload.job()
    _compare(f"{workload.name}, local Parquet", job, [JOB, "run", job], [job.parent])


def catalog(workload: Workload) -> None:
    job = workload.job()
    _compare("a catalog table", job, [FROM_CATALOG, job], [job.parent, "catalog"])


def s3(workload: Workload) -> None:
    """Both write to the local disk."""
    from tests.engine.s3 import s3_server, s3a_classpath

    job = workload.job()
    if (jars := s3a_classpath()) is None:
        raise SystemExit("S3A's jars are missing: run scripts/setup s3a.")
    with s3_server() as server, tempfile.TemporaryDirectory() as scratch:
        bucket = server.new_bucket()
        bucket.upload(_linked(job.parent, list(INPUTS.values()), Path(scratch, "inputs")))
        settings = server.spark_settings | {"spark.driver.extraClassPath": jars}
        lines = (f"{name} {value}\n" for name, value in settings.items())
        Path(scratch, "spark-defaults.conf").write_text("".join(lines))
        variables = server.environment | {"SPARK_CONF_DIR": scratch}
        paths = [f"--set={key}={bucket.uri}/{name}" for key, name in INPUTS.items()]
        _compare("Parquet on S3", job, [JOB, "run", job, *paths], [bucket.uri], variables)


def warmed(env: dict[str, str]) -> dict[str, str]:
    """The same environment after `privopt warm`."""
    archive = DATA / "spark.jsa"
    env = env | {VARIABLE: str(archive)}
    if not archive.exists():
        module("privopt", "warm", env=env)
    return env


def _compare(
    label: str,
    job: Path,
    ours: list[object],
    theirs: list[object],
    variables: dict[str, str] | None = None,
) -> None:
    """Local mode runs before the baseline and after it, so that a drift in speed evens out."""
    env = os.environ | (variables or {})
    env |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    release = new_id()

    def run(launcher: Sequence[object], env: dict[str, str], release: str = "") -> Run:
        return timed(*launcher, *ours, "--release", release or new_id(), env=env)

    submitted = run(SUBMIT, env)
    before = run([sys.executable], env, release)
    other = module(baseline.__name__, *theirs, env=env)
    after = run([sys.executable], env)
    ways = {"local mode": [before, after], "submit": [submitted]}
    if "SPARK_CONF_DIR" not in env:  # with which Java takes no archive
        ways["warm"] = [run([sys.executable], warmed(env))]
    gain = manifest(job, release)["objective"] / float(other.output) - 1
    report(
        label,
        f"baseline {other.seconds:.1f} s; privopt has {gain:+.1%} revenue, "
        f"driver {before.megabytes:,.0f} MB",
    )
    for way, runs in ways.items():
        seconds = " and ".join(f"{each.seconds:.1f}" for each in runs)
        ratio = other.seconds * len(runs) / sum(each.seconds for each in runs)
        report(f"  {way}", f"{seconds} s: {ratio:.2f}x")


def _linked(folder: Path, names: Sequence[str], into: Path) -> Path:
    """A folder of links to just these inputs' files."""
    for name in names:
        for file in [folder / name, *(folder / name).glob("*")]:
            if file.is_file():
                link = into / file.relative_to(folder)
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(file.absolute())
    return into
