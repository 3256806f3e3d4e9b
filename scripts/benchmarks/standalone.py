"""The whole job under `spark-submit`, on a standalone cluster of one-core workers."""

import tempfile
import time
from pathlib import Path

from scripts.benchmarks.measure import manifest, new_id
from tests.production.cluster import JOB_FILE, standalone_cluster, submit


def seconds_with(workers: int, job: Path) -> float:
    release = new_id()
    arguments = [JOB_FILE, "run", job.resolve(), "--release", release]
    settings = {"spark.executor.memory": "3g", "spark.scheduler.minRegisteredResourcesRatio": 1}
    settings["spark.cores.max"] = workers
    with (
        tempfile.TemporaryDirectory() as folder,
        standalone_cluster(Path(folder), workers, memory="3g") as cluster,
    ):
        start = time.perf_counter()
        with submit(Path(folder, "driver.log"), cluster.url, arguments, settings) as driver:
            driver.wait()
        seconds = time.perf_counter() - start
    manifest(job, release)  # raises unless the job published
    return seconds
