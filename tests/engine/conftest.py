import os

import pytest


@pytest.fixture
def connect(request):
    """The shared session, where that is a Connect one."""
    if "SPARK_REMOTE" not in os.environ:
        pytest.skip("needs `-p tests.engine.through_connect`")
    return request.getfixturevalue("spark")
