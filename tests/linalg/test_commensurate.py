import numpy as np

from pdlyap.linalg.commensurate import common_parts, denominators


def test_each_ratio_has_its_least_denominator():
    values = np.array([0.0, 0.1 + 0.2, 0.4, 1.2, np.pi / 4, 1.2 / 11])
    assert denominators(values, 10, 1e-15) == [1, 4, 3, 1, 0, 0]


def test_the_limit_holds_for_all_values_together():
    values = np.array([3.0, 4.0, 12.0])
    assert [common_parts(values, most, 1e-15) for most in (0, 4, 11, 12)] == [None, None, None, 12]
    assert common_parts(np.zeros(2), 1, 1e-15) == 1
