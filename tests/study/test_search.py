import math

from hypothesis import given
from hypothesis import strategies as st

from jaxcat.study.search import Score, Search


def searched(axes, *goals, allowed=lambda point: True, grids=30):
    search = Search(axes, len(goals), allowed)
    for _ in range(grids):
        if not (points := search.propose()):
            break
        assert len(points) == search.width and all(map(allowed, points))
        search.record({point: [Score(0, goal(*point)) for goal in goals] for point in points})
    assert (0,) * axes in search.scores
    return search


@given(st.integers(-150, 150), st.integers(-100, 100))
def test_it_widens_to_a_minimum_far_from_the_default(a, b):
    search = searched(2, lambda x, y: math.hypot(x - a, y - b))
    assert search.best == [(a, b)]
    assert search.obstacle(0, 0) is None and search.obstacle(0, 1) is None


def test_each_goal_gets_its_own_best_even_beside_a_cliff():
    search = searched(1, lambda x: -x if x <= 13 else math.inf, lambda x: abs(x + 101))
    assert search.best == [(13,), (-101,)]


def test_it_escapes_a_default_around_which_everything_diverges():
    assert searched(1, lambda x: -x if x <= -300 else math.inf).best == [(-300,)]


def test_obstacles_are_named():
    flat = searched(2, lambda x, y: abs(x - 5) + 1e-5 * y)
    assert flat.best == [(5, flat.best[0][1])] and abs(flat.best[0][1]) <= 32
    assert (flat.obstacle(0, 0), flat.obstacle(0, 1)) == (None, "plateau")
    bounded = searched(1, lambda x: -x, allowed=lambda point: point[0] <= 21)
    assert (bounded.best, bounded.obstacle(0, 0)) == ([(21,)], "bound")
    cut = searched(1, lambda x: -x, grids=2)
    assert cut.obstacle(0, 0) == "edge" and not cut.is_settled(0)


def test_reaching_on_more_seeds_beats_any_cost():
    assert Score(0, 9.0).beats(Score(1, 1.0)) and not Score(1, 1.0).beats(Score(0, 9.0))
