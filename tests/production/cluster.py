"""A standalone Spark cluster on loopback, and `spark-submit`.

with standalone_cluster(folder, workers=2) as cluster:
    with submit(folder / "log", cluster.url, [JOB_FILE, "run", ...], settings) as driver:
        driver.wait()
"""

import json
import os
import sys
import urllib.request
import venv
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyspark

from tests.production.processes import Process, free_port

ROOT = Path(__file__).resolve().parents[2]
JOB_FILE = ROOT / "jobs" / "privopt_job.py"
SPARK_HOME = Path(pyspark.__file__).parent


@dataclass(frozen=True)
class Cluster:
    url: str
    workers: list[Process]
    status_url: str

    def status(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.status_url) as answer:
            return json.load(answer)


def spark_environment(**variables):
    """This process's environment, less what a local session has put in it."""
    ours = ("PYSPARK_", "SPARK_", "PYTHONPATH")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    loopback = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
    return inherited | loopback | {"SPARK_HOME": str(SPARK_HOME)} | variables


@contextmanager
def standalone_cluster(folder, workers=2, cores=1, memory="2g"):
    """`cores` and `memory` are each worker's. The workers' own Python has no packages."""
    venv.create(folder / "python", symlinks=True)
    environment = spark_environment(
        PATH=f"{folder / 'python' / 'bin'}{os.pathsep}{os.environ['PATH']}",
        SPARK_LOCAL_DIRS=str(folder / "scratch"),
        SPARK_DAEMON_JAVA_OPTS="-XX:TieredStopAtLevel=1 -Dspark.master.rest.enabled=false",
    )
    port, status_port = free_port(), free_port()
    url = f"spark://127.0.0.1:{port}"
    with ExitStack() as stack:

        def start(name, role, *arguments):
            command = [SPARK_HOME / "bin" / "spark-class", f"org.apache.spark.deploy.{role}"]
            command += ["--host", "127.0.0.1", *arguments]
            return stack.enter_context(Process(command, folder / f"{name}.log", environment))

        master = start("master", "master.Master", "--port", port, "--webui-port", status_port)
        # A worker that finds no master waits up to 15 seconds before it tries again.
        master.wait_for(lambda: "Successfully started service" in master.output, "the master")
        size = ["--cores", cores, "--memory", memory, "--webui-port", 0]
        started = [
            start(name, "worker.Worker", *size, "--work-dir", folder / name, url)
            for name in (f"worker-{number}" for number in range(workers))
        ]
        for worker in started:
            worker.wait_for(lambda w=worker: "Successfully registered" in w.output, "a worker")
        yield Cluster(url, started, f"http://127.0.0.1:{status_port}/json/")


def submit(log, master, arguments, settings=None, options=(), **variables):
    """Starts `spark-submit`, with this Python for the driver and, by default, the executors."""
    settings = {
        "spark.pyspark.driver.python": sys.executable,
        "spark.pyspark.python": sys.executable,
        "spark.ui.enabled": "false",
        "spark.local.dir": log.parent / "scratch",
    } | (settings or {})
    command = [SPARK_HOME / "bin" / "spark-submit", "--master", master, *options]
    for name, value in settings.items():
        command += ["--conf", f"{name}={value}"]
    return Process([*command, *arguments], log, spark_environment(**variables), cwd=log.parent)
