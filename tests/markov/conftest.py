import numpy as np
import pytest

from skstream import EMM


@pytest.fixture
def emm():
    """0 goes to 1 three times in four; 1 goes to 0, and once to 2, never left."""
    return EMM().fit(10 * np.array([[0, 0, 1, 0, 1, 0, 1, 2]]).T)
