"""The daily DAG under a real Airflow, which lives in an environment of its own."""

import contextlib
import json
import os
import sqlite3
import subprocess
import sys
import venv

import pytest

from tests.jobs import RECORDS, ads_job
from tests.production.cluster import JOB_FILE, ROOT, SPARK_HOME, spark_environment
from tests.production.outcomes import RELEASE, assert_published_once, stored_draw
from tests.production.processes import Process

pytestmark = pytest.mark.slow

PINS = ROOT / "constraints-airflow.txt"
VENV = ROOT / ".venv-airflow"


def install_airflow():
    stamp, wanted = VENV / "installed", f"{VENV}\n{sys.version}\n{PINS.read_text()}"
    if stamp.exists() and stamp.read_text() == wanted:
        return
    venv.create(VENV, clear=True, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", VENV / "bin" / "python"]
    subprocess.run([*pip, "install", "-q", "--no-compile", "--no-deps", "-r", PINS], check=True)
    stamp.write_text(wanted)


class Airflow:
    def __init__(self, home):
        self.home = home
        self.job = ads_job(
            home / "a job; it's $HOME",
            records={"path": "day=${release}"},
            ledger={"max_epsilon": 5},
        )
        (home / "spark-defaults.conf").write_text(
            "spark.ui.enabled false\nspark.driver.extraJavaOptions -XX:TieredStopAtLevel=1\n"
        )
        self._environment = spark_environment(
            PATH=f"{SPARK_HOME / 'bin'}{os.pathsep}{os.environ['PATH']}",
            PYSPARK_PYTHON=sys.executable,
            SPARK_CONF_DIR=home,
            AIRFLOW_HOME=home,
            AIRFLOW__CORE__DAGS_FOLDER=ROOT / "jobs" / "dags",
            AIRFLOW__CORE__LOAD_EXAMPLES="false",
            AIRFLOW_CONN_SPARK_DEFAULT=json.dumps({"conn_type": "spark", "host": "local[2]"}),
            AIRFLOW_VAR_PRIVOPT_APPLICATION=JOB_FILE,
            AIRFLOW_VAR_PRIVOPT_JOB=self.job,
            AIRFLOW_VAR_PRIVOPT_OUTPUT=self.job.with_name("out"),
        )

    def __call__(self, *arguments):
        command = [VENV / "bin" / "airflow", *arguments]
        with Process(command, self.home / "log", self._environment, cwd=self.home) as process:
            return process.wait(), process.output

    def asset_events(self):
        with contextlib.closing(sqlite3.connect(self.home / "airflow.db")) as database:
            events = database.execute("SELECT extra FROM asset_event ORDER BY id").fetchall()
        return [json.loads(extra) for (extra,) in events]


@pytest.fixture(scope="module")
def airflow(tmp_path_factory):
    install_airflow()
    started = Airflow(tmp_path_factory.mktemp("airflow"))
    code, output = started("db", "migrate")
    assert code == 0, output
    return started


def test_a_day_run_by_date_and_again_by_hand_is_charged_once(airflow):
    records = airflow.job.with_name(f"day={RELEASE}") / "part-0.csv"
    records.parent.mkdir()
    RECORDS.to_csv(records, index=False)

    code, output = airflow("dags", "test", "privopt_daily", "2026-12-22T02:00:00+00:00")
    assert code == 0, output
    assert_published_once(airflow.job)
    draw = stored_draw(airflow.job)

    records.unlink()
    code, output = airflow("dags", "test", "privopt_daily", "-c", json.dumps({"release": RELEASE}))
    assert code == 0, output
    assert "the records are not read again" in output
    assert_published_once(airflow.job)
    assert stored_draw(airflow.job) == draw

    first, second = airflow.asset_events()
    assert first == second
    assert (first["release"], first["problems"]) == (RELEASE, {"optimal": 2})
    assert first["path"].endswith(f"/out/{RELEASE}")


def test_a_parameter_that_is_no_release_id_starts_nothing(airflow):
    parameters = json.dumps({"release": "{{ ds }}"})
    code, output = airflow("dags", "test", "privopt_daily", "-c", parameters)
    assert code != 0
    assert "Invalid input for param release" in output
    assert "spark-submit" not in output
