"""What a test does when the public data is absent. docs/reference/benchmarks.md says where it is published."""

import os

import pytest

import datasets


def require_public_data():
    """Skip the calling test if the public data is absent. With CI set, fail it, so that no check is lost unseen.

    Call it from `setup_module` for every test of a file.
    """
    if datasets.DATA.exists():
        return
    problem = f"the public data is absent: there is no {datasets.DATA}; set SENSIEVE_DATA to its folder"
    if os.environ.get("CI"):
        pytest.fail(problem, pytrace=False)
    pytest.skip(problem)
