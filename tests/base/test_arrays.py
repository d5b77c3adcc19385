"""The array operations whose form is chosen for speed give what the plain ones do."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcat.base.arrays import mean_row


@pytest.mark.parametrize("rows", [1, 16, 300])
@pytest.mark.parametrize("dtype", ["float32", "float16", "int32"])
def test_the_mean_row_is_numpys_and_does_not_overflow(rows, dtype):
    x = np.random.default_rng(0).uniform(4000, 6000, (rows, 2, 3)).astype(dtype)
    tolerance = 1e-3 if dtype == "float16" else 1e-6
    np.testing.assert_allclose(mean_row(jnp.asarray(x)), x.mean(0, float), rtol=tolerance)
