"""`privopt warm`, and jobs that start from its archive of Java's classes."""

import json
import os
import subprocess
import sys

import pytest

from privopt.engine.spark.classes import VARIABLE
from tests.jobs import ads_job, command


def privopt(*arguments, **variables):
    words = [sys.executable, "-m", "privopt", *map(str, arguments)]
    return subprocess.run(words, env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.slow
def test_a_job_takes_spark_s_classes_from_the_archive(tmp_path):
    archive = {VARIABLE: str(tmp_path / 'an "odd" \\ folder' / "spark.jsa")}
    ran = privopt("warm", **archive)
    if "wrote no archive" in ran.stderr:
        pytest.skip("this Java cannot archive classes")
    assert ran.returncode == 0, ran.stderr
    assert os.listdir(os.path.dirname(archive[VARIABLE])) == ["spark.jsa"]  # noqa: PTH120, PTH208

    log, job = tmp_path / "loaded", ads_job(tmp_path, engine="spark")
    options = f"-Xlog:class+load:file={log}::filecount=0"
    ran = privopt("check", job, "--json", SPARK_SUBMIT_OPTS=options, **archive)
    assert json.loads(ran.stdout)["left"]
    assert "org.apache.spark.SparkContext source: shared objects file" in log.read_text()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("job.yaml", "ends in .jsa"),
        ("a:b/spark.jsa", "to part two archives"),
        ("job.yaml/spark.jsa", "cannot be written"),
    ],
)
def test_a_bad_place_is_refused_before_java_starts(tmp_path, name, cause):
    (tmp_path / "job.yaml").write_text("mine")
    ran = privopt("warm", PATH="", **{VARIABLE: str(tmp_path / name)})
    assert (ran.returncode, cause in ran.stderr, VARIABLE in ran.stderr) == (2, True, True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("job.yaml", "mine")]


def test_it_is_refused_where_java_is_not_ours(monkeypatch):
    monkeypatch.setenv("SPARK_REMOTE", "sc://127.0.0.1:1")
    assert command("warm").code == 2
