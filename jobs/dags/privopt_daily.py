"""Each night, releases and solves the day that has just ended. For Airflow 3: copy and adapt.

Needs the connection `spark_default` and these variables:

- `privopt_application`: the path of jobs/privopt_job.py
- `privopt_job`: the job file
- `privopt_output`: the job file's `output`, as Airflow's object storage spells it

Any task may be retried or cleared: a release id has one draw and one charge. Arguments are logged,
so give the ledger's URL in the workers' environment, for `${env:LEDGER_URL}` in the job file.
"""

import json
from datetime import UTC, datetime, timedelta

from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator
from airflow.sdk import (
    Asset,
    BaseHook,
    CronDataIntervalTimetable,
    ObjectStoragePath,
    Param,
    dag,
    task,
)
from airflow.sdk.exceptions import AirflowFailException

SPARK_CONNECTION = "spark_default"
ALLOCATIONS = Asset("privopt_allocations")


@task
def release_id(params=None, data_interval_start=None):
    """The data's day. A run's own id would not do: it changes with each trigger."""
    # Raises if the connection is missing, which the operator would silently take to mean YARN.
    BaseHook.get_connection(SPARK_CONNECTION)
    if params["release"]:
        return params["release"]
    if data_interval_start is None:
        raise AirflowFailException("This run has no date. Trigger it with the `release` parameter.")
    return data_interval_start.strftime("%Y-%m-%d")


def privopt(command, release, *options):
    return SparkSubmitOperator(
        task_id=command,
        name=f"privopt-{command}",
        conn_id=SPARK_CONNECTION,
        application="{{ var.value.privopt_application }}",
        application_args=[command, "{{ var.value.privopt_job }}", "--release", release, *options],
    )


@task(outlets=[ALLOCATIONS])
def announce(output, release, outlet_events=None):
    """Trusts the manifest, since a cluster can lose or change the exit code."""
    folder = ObjectStoragePath(output) / release
    manifest = json.loads((folder / "manifest.json").read_text())
    if set(manifest["problems"]) - {"optimal", "feasible"}:
        raise AirflowFailException(
            f"Some problem has no allocation: {manifest['problems']}. Mend the public tables, then "
            "clear the solve task, which is free."
        )
    facts = {key: manifest[key] for key in ("release", "objective", "loss_bound", "problems")}
    outlet_events[ALLOCATIONS].extra = facts | {"path": str(folder)}


@dag(
    # A plain cron string would date each run by the day that is only beginning.
    schedule=CronDataIntervalTimetable("0 2 * * *", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,  # each day that is caught up spends budget
    max_active_runs=1,
    default_args={"retries": 3, "retry_delay": timedelta(minutes=15)},
    params={
        "release": Param(
            None,
            type=["null", "string"],
            pattern="^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$",
            description="Such as 2026-12-21. A new id spends budget; a known one is solved again.",
        )
    },
    doc_md=__doc__,
)
def privopt_daily():
    release = release_id()
    (
        privopt("check", release)
        >> privopt("release", release)
        >> privopt("solve", release, "--allow-partial")
        >> announce("{{ var.value.privopt_output }}", release)
    )


privopt_daily()
