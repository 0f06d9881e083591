import numpy as np
import pytest

from sensieve.content.grouping import groups


@pytest.mark.parametrize(("length", "most"), [(0, 1), (1, 1), (50, 1), (50, 7), (50, 100_000)])
def test_each_code_comes_once_in_rising_order_with_its_indices(length, most):
    codes = np.random.default_rng(0).integers(0, most, length, np.int32)
    expected = [(code, np.flatnonzero(codes == code).tolist()) for code in sorted(set(codes.tolist()))]
    assert [(code, indices.tolist()) for code, indices in groups(codes)] == expected
