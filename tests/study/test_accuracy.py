import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jaxcat as jc
from jaxcat.study import accuracy
from jaxcat.study.reading import spread

INF, NAN = np.inf, np.nan


@given(arrays(float, (2, 6), elements=st.floats(1e-6, 10)), st.floats(1e-6, 1), st.booleans())
def test_cost_is_that_of_a_plain_loop(made, distance, level, stay):
    expected = []
    for run in distance:
        below = [value / run[0] <= level for value in run]
        hits = [i for i in range(6) if (all(below[i:]) if stay else below[i])]
        expected.append(30 * hits[0] if hits else INF)
    found = jc.cost_to_reach(made(distance), level, cost="rounds", stay=stay)
    assert found.values.tolist() == expected


def test_error_adds_consensus_and_may_be_absolute(made):
    result = made([[4, 1, 0.1, 0.01]], consensus=0.5)
    assert jc.cost_to_reach(result, 0.25, metric="distance").item() == 10
    assert jc.cost_to_reach(result, 0.25).item() == 20
    assert jc.cost_to_reach(result, 0.25, relative=False).item() == INF


def test_a_stopped_run_is_unknown_and_a_diverged_one_never(made):
    result = made([[1, 0.1, NAN], [1, 9, NAN]], status=["ok", "diverged"])
    np.testing.assert_equal(jc.cost_to_reach(result, [0.5, 0.01]).values, [[10, NAN], [INF, INF]])
    assert np.isnan(jc.table(result, 0.01)["median"].item())


def test_simulated_time_prices_every_count(made):
    result = made([[1, 1, 0]])
    result["oracle_calls"] = result.gradients / 10
    time = jc.SimulatedTime(compute=0.5, latency=2, bandwidth=64, oracle=7)
    assert jc.cost_to_reach(result, 0.5, cost=time).item() == 10 + 120 + 200 + 14
    assert jc.cost_to_reach(result, [0.5, 1e-9], cost=jc.SimulatedTime(latency=1)).max() == 60
    assert jc.table(result, 0.5)[["median", "note"]].values.tolist() == [[22, "oracle calls"]]


def test_runs_that_never_arrive_count_in_the_median(made):
    row = jc.table(made([[1, 0, 0], [1, 1, 1], [1, 1, 1]]), 0.5).iloc[0]
    assert (row["median"], row.low, row.high, row.reached, row.runs) == (INF, 10, INF, 1, 3)


@given(arrays(float, st.integers(1, 40), elements=st.floats(0, 1e6)))
def test_spread_is_numpys(values):
    low, high = (np.quantile(values, q, method=m) for q, m in [(0.1, "lower"), (0.9, "higher")])
    np.testing.assert_allclose(spread(values), (np.median(values), low, high))


def test_a_large_result_is_read_in_parts(made, monkeypatch):
    result = made(np.random.default_rng(0).random((5, 3, 8)), {"step_size": np.arange(5.0)})
    whole = jc.cost_to_reach(result, [0.5, 0.2])
    monkeypatch.setattr(accuracy, "_AT_ONCE", 20)
    assert jc.cost_to_reach(result, [0.5, 0.2]).identical(whole)


def test_a_list_of_points_is_indexed_by_its_keys(made):
    result = made([[[1, 0]], [[1, 1]]], {"point": [0, 1]}).drop_vars("point")
    result = result.assign_coords(kappa=("point", [1.0, 2.0]), decay=("point", [0.0, 0.5]))
    assert jc.table(result, 0.5)["median"].to_dict() == {(1, 0, 0.5): 10, (2, 0.5, 0.5): INF}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metric": "distanse"}, "Did you mean 'distance'"),
        ({"cost": "round"}, "Did you mean 'rounds'"),
        ({"cost": "time"}, "SimulatedTime"),
        ({"accuracy": -1}, "accuracy must"),
        ({"accuracy": []}, "accuracy is empty"),
        ({"metric": "consensus", "relative": True}, "relative=False"),
    ],
)
def test_refusals(made, options, message):
    with pytest.raises(jc.JaxcatError, match=message):
        jc.table(made([[1, 0.1]]), **options)


def test_what_is_no_result_is_refused(made):
    for wrong in (made([[1, 0.1]]).distance, made([[1, 0.1]]).mean("seed")):
        with pytest.raises(jc.JaxcatError, match="result"):
            jc.table(wrong)


def test_a_server_is_noted_wherever_the_method_was_named(made):
    methods = [{"name": "DSGD"}, {"name": "Catalyst", "inner": {"name": "LocalSGD"}}]
    labels, distance = {"algorithm": ["a", "b"]}, [[[1, 0]]] * 2
    swept = made(distance, labels, points={"algorithm": methods})
    assert jc.table(swept, 0.5).note.tolist() == ["", "server"]
    assert jc.table(made([[1, 0]], method=methods[1]), 0.5).note.tolist() == ["server"]
