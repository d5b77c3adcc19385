import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxcat import JaxcatError
from jaxcat.data import Dataset, by_column, dirichlet, load, quantity
from jaxcat.data.splits import assign


def labelled(y):
    return Dataset(np.ones((len(y), 1)), y)


DATA = labelled(np.arange(1003) % 10)


@pytest.mark.parametrize(
    ("split", "order"),
    [
        ("contiguous", np.arange(1003)),
        ("shuffled", np.random.default_rng(3).permutation(1003)),
        ("sorted", np.argsort(DATA.y, kind="stable")),
    ],
)
def test_even_splits_cut_as_numpy_does(split, order):
    owner = assign(DATA, 7, split, 3)
    for agent, rows in enumerate(np.array_split(order, 7)):
        assert_array_equal(np.flatnonzero(owner == agent), np.sort(rows))


@pytest.mark.parametrize("kind", [dirichlet, quantity])
@given(
    st.sampled_from([5e-324, 1e-9, 0.1, 1, 1e300]),
    st.sampled_from([1, 2, 500, 1003]),
    st.integers(0, 99),
)
def test_skewed_splits_leave_no_agent_empty(kind, alpha, agents, seed):
    owner = assign(DATA, agents, kind(alpha), seed)
    assert owner.shape == (1003,)
    assert_array_equal(np.unique(owner), np.arange(agents))
    assert_array_equal(owner, assign(DATA, agents, str(kind(alpha)), seed))


@pytest.mark.parametrize("kind", [dirichlet, quantity])
def test_shares_have_the_dirichlet_variance(kind):
    data = labelled(np.zeros(1000))
    shares = np.array([np.mean(assign(data, 4, kind(0.5), seed) == 0) for seed in range(600)])
    squares = (shares - 0.25) ** 2
    assert abs(squares.mean() - 0.25 * 0.75 / 3) < 4 * squares.std() / 600**0.5


@pytest.mark.parametrize("y", [DATA.y, DATA.y + np.linspace(0, 0.5, 1003)])
def test_small_alpha_gives_each_label_to_one_agent(y):
    def purity(alpha):
        owner = assign(labelled(y), 5, dirichlet(alpha), 0)
        return np.mean([np.bincount(owner[DATA.y == label]).max() for label in range(10)]) / 100

    assert purity(1e-4) > 0.9
    assert purity(1e4) < 0.25


@pytest.mark.parametrize("options", [{"text": "onehot"}, {"text": "drop"}, {"drop": "site"}])
def test_split_by_column_survives_encoding_and_dropped_rows(file, options):
    path = file("site,ward,dose,y\nb,10,1,0\na,2,,1\nc,2,3,0\nb,2,4,1\n")
    data = load(path, missing="drop", **options).standardize().with_intercept()
    assert assign(data, None, by_column("site"), 0).tolist() == [0, 1, 0]
    assert assign(data, 2, "column:ward", 0).tolist() == [1, 0, 0]
    with pytest.raises(JaxcatError, match=r"\(b, c\).*agents=2"):
        assign(data, 3, "column:site", 0)
    with pytest.raises(JaxcatError, match="Did you mean 'site'"):
        assign(data, 2, "column:sight", 0)
    with pytest.raises(JaxcatError, match="missing in row 1"):
        assign(load(path, missing="mean", **options), None, "column:dose", 0)


def test_given_split_decides_the_count():
    assert assign(labelled([0, 1, 0]), None, [1.0, 0.0, 1.0], 0).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("agents", "split", "message"),
    [
        (4, "shuffled", "more than the data's 3 rows"),
        (-1, "shuffled", "agents must be"),
        (None, "sorted", "needs agents"),
        (2, "shufled", "Did you mean 'shuffled'"),
        (2, "dirichlet", "dirichlet:0.1"),
        (2, "quantity:0", "alpha"),
        (2, "column:site", "no column names"),
        (2, [0, 1], "each of the 3 rows"),
        (2, [0, 1, 2], "row 2 to agent 2"),
        (2, [0, 0.5, 1], "row 1"),
        (None, [0, 2, 2], "agent 1 empty"),
        (2, ["a", "b", "a"], "whole numbers"),
    ],
)
def test_bad_splits_are_refused(agents, split, message):
    with pytest.raises(JaxcatError, match=message):
        assign(labelled([0, 1, 0]), agents, split, 0)
