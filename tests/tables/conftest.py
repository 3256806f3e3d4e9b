import uuid

import pytest


@pytest.fixture
def viewfs(spark, tmp_path):
    """A URI of another scheme that shows `tmp_path`."""
    table = f"t{uuid.uuid4().hex}"
    setting = f"fs.viewfs.mounttable.{table}.link./data"
    spark.conf.set(setting, tmp_path.as_uri())
    yield f"viewfs://{table}/data"
    spark.conf.unset(setting)
