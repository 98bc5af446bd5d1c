"""BLAS gets its threads back."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jemto.backend import blas


def threads():
    return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}


@pytest.mark.parametrize("first_to_end", [0, 1])
def test_calls_that_overlap_leave_the_threads_as_they_were(first_to_end):
    np.linalg.inv(np.eye(2))
    blas.libraries.cache_clear()
    with threadpool_limits(2, "blas"):
        calls = [blas.one_thread(), blas.one_thread()]
        for call in calls:
            call.__enter__()
            assert threads() == {1}
        for call in (calls[first_to_end], calls[1 - first_to_end]):
            call.__exit__(None, None, None)
        assert threads() == {2}
