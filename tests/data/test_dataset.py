import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxcat import JaxcatError
from jaxcat.data import Dataset
from jaxcat.data.dataset import as_dataset

X = np.array([[1.0, 0, 0.1], [0, 2, 0.1], [5, 0, 0.1], [0, -3, 0.1], [2, 2, 0.1], [0, 0, 0.1]])
Y = np.arange(6.0)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize(
    "form",
    [np.array, np.ndarray.tolist, jnp.array, pd.DataFrame, sparse.coo_matrix, sparse.csc_array],
)
def test_every_container_gives_float64(form):
    data = as_dataset((form(X), pd.Series(Y)))
    assert data.X.dtype == data.y.dtype == np.float64
    assert_allclose(dense(data.X), X, rtol=1e-7)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_later_changes_do_no_harm(form):
    mine, labels = form(X), Y.copy()
    first = Dataset(mine, labels)
    second = as_dataset(first)
    mine[0, 0] = labels[0] = 99
    assert (first.X[0, 0], first.y[0]) == (1, 0)
    first.X[0, 0] = 99
    assert second.X[0, 0] == 1


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (([[1], [np.nan]], [0, 1]), "NaN.*row 1"),
        (
            (sparse.csr_array([[0, 0], [1, 0], [0, np.inf]]), [0, 1, 0]),
            "infinity in row 2, column 1",
        ),
        (([[1], [2]], [0, np.inf]), "y holds infinity in row 1"),
        (([[1], [2]], ["a", None]), "y holds NaN.*row 1"),
        ((np.ma.masked_equal([[1], [2]], 2), [0, 1]), "row 1, which is masked"),
        (([[1], ["tall"]], [0, 1]), "'tall' in row 1"),
        (([[1], [2, 3]], [0, 1]), "equal length"),
        (([1, 2], [0, 1]), "reshape"),
        (([[1], [2]], [0]), r"2 rows.*not \(1,\)"),
        ((np.zeros((0, 2)), []), "empty"),
        (([[1j]], [0]), "complex"),
        ("a9a", r"jc\.data\.load\('a9a'\)"),
        (X, r"pair \(X, y\)"),
    ],
)
def test_bad_data_is_refused(data, message):
    with pytest.raises(JaxcatError, match=message):
        as_dataset(data)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("unit", [1, 1e200, 1e-200])
def test_standardize_uses_the_population_deviation(form, unit):
    scaled = Dataset(form(X * unit), Y).standardize().X
    assert_allclose(scaled[:, :2], ((X - X.mean(0)) / X.std(0).clip(1e-9))[:, :2], atol=1e-14)
    assert_array_equal(scaled[:, 2], 0)


def test_huge_sparse_data_is_scaled_but_not_centred():
    data = Dataset(sparse.eye_array(20_000, 50_000), np.zeros(20_000))
    with pytest.raises(JaxcatError, match=r"7\.45 GiB.*center=False"):
        data.standardize()
    scaled = data.standardize(center=False).with_intercept().X
    assert scaled.nnz == 40_000
    assert scaled[:, [0]].toarray().std() == pytest.approx(1)


def test_intercept_survives_standardizing_and_is_added_once():
    data = Dataset(X, Y)
    assert_array_equal(
        data.with_intercept().standardize().with_intercept().X,
        data.standardize().with_intercept().X,
    )


def test_test_set_takes_the_training_scale():
    train, test = Dataset(X[:4, :2], Y[:4]), Dataset(X[4:, :2], Y[4:])
    wanted = (test.X - train.X.mean(0)) / train.X.std(0)
    for like in (train, train.standardize(), train.standardize().with_intercept()):
        assert_allclose(test.standardize(like=like).X, wanted)
        assert_allclose(test.standardize().standardize(like=like).X, wanted)
    with pytest.raises(JaxcatError, match="load_pair"):
        test.standardize(like=(X, Y))


def test_train_test_parts_the_rows():
    data = Dataset(sparse.csr_array(X), Y, groups={"site": Y * 10})
    train, test = data.train_test(test=1 / 3, seed=1)
    assert len(test) == 2
    assert sorted([*train.y, *test.y]) == Y.tolist()
    assert_array_equal(test.X.toarray(), X[test.y.astype(int)])
    assert_array_equal(test.groups["site"], test.y * 10)
    assert_array_equal(data.train_test(2, seed=1)[1].y, test.y)
    for bad in (0, 1.0, 6, "half"):
        with pytest.raises(JaxcatError, match="test"):
            data.train_test(bad)
