"""A pattern search on a lattice of one or two dimensions, for several goals at once.

It knows nothing of methods: a point is a tuple of ints, with the default at the origin.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

Point = tuple[int, ...]

PER_OCTAVE = 8  # neighbours on the lattice differ by 9%
_STRIDES = (16, 8, 4, 2, 1)
_LEAP = 32  # where every point so far has failed
_FARTHEST = 60 * PER_OCTAVE
_GAIN = math.log(1.01)  # less than this is no improvement, so that a plateau is not walked


class Score(NamedTuple):
    """Lower is better."""

    misses: int  # the seeds that did not reach the goal
    value: float  # a logarithm: of the cost, or of the final error if every seed missed

    def beats(self, other: "Score") -> bool:
        return (self.misses, self.value + _GAIN) < other


def _shifted(point: Point, axis: int, by: int) -> Point:
    return tuple(at + by * (i == axis) for i, at in enumerate(point))


def _ring(centre: Point, radius: int, stride: int) -> Iterator[Point]:
    for offset in itertools.product(range(-radius, radius + 1), repeat=len(centre)):
        if max(map(abs, offset)) == radius:
            yield tuple(at + stride * by for at, by in zip(centre, offset, strict=True))


def _in_turn(queues: Iterable[Iterable[Point]]) -> Iterator[Point]:
    return (point for row in itertools.zip_longest(*queues) for point in row if point is not None)


class Search:
    """Proposes grids of one size, until no goal's best has an untried neighbour at any stride."""

    def __init__(self, axes: int, goals: int, allowed: Callable[[Point], bool]) -> None:
        self.axes, self.width, self._allowed = axes, 16 * axes or 1, allowed
        self.scores: dict[Point, list[Score]] = {}
        self.best: list[Point] = [(0,) * axes] * goals

    def _is_open(self, point: Point) -> bool:
        near = max(map(abs, point), default=0) <= _FARTHEST
        return near and point not in self.scores and self._allowed(point)

    def _first(self) -> Iterable[Point]:
        if self.axes == 1:
            return [(8 * k,) for k in range(-10, 6)]
        return itertools.product(*[range(-48, 33, 16), range(-32, 33, 16)][: self.axes])

    def _wanted(self, goal: int) -> Iterator[Point]:
        best = self.best[goal]
        if self.scores[best][goal].value == math.inf:
            rings = (_ring(best, radius, _LEAP) for radius in range(1, _FARTHEST // _LEAP))
        else:
            rings = (_ring(best, 1, stride) for stride in _STRIDES)
        return filter(self._is_open, itertools.chain.from_iterable(rings))

    def propose(self) -> list[Point]:
        """The next grid, or none if the search is over. The first starts with the default."""
        if self.scores:
            wanted = list(_in_turn(map(self._wanted, range(len(self.best)))))
        else:
            wanted = [self.best[0], *self._first()]
        if not wanted:
            return []
        # Spare places cost next to nothing, so they look further afield.
        spare = (
            point
            for radius in range(1, 9)
            for stride in _STRIDES
            for best in self.best
            for point in _ring(best, radius, stride)
        )
        grid: dict[Point, None] = {}
        for point in filter(self._is_open, itertools.chain(wanted, spare if self.axes else ())):
            grid[point] = None
            if len(grid) == self.width:
                break
        return list(itertools.islice(itertools.cycle(grid), self.width))

    def record(self, scores: dict[Point, list[Score]]) -> None:
        """Take in each point's score for each goal."""
        self.scores |= scores
        for goal, best in enumerate(self.best):
            for point in sorted(scores, key=lambda point: math.dist(point, self.best[goal])):
                if scores[point][goal].beats(self.scores[best][goal]):
                    best = point
            self.best[goal] = best

    def obstacle(self, goal: int, axis: int) -> str | None:
        """Why the best is no clear minimum along an axis: "bound", "edge" or "plateau"."""
        best = self.best[goal]
        score = self.scores[best][goal]
        for sign in (-1, 1):
            if not self._allowed(_shifted(best, axis, sign)):
                return "bound"
            if not any(sign * (point[axis] - best[axis]) > 0 for point in self.scores):
                return "edge"
        beside = (self.scores.get(_shifted(best, axis, sign * _STRIDES[0])) for sign in (-1, 1))
        return "plateau" if any(s and not score.beats(s[goal]) for s in beside) else None

    def is_settled(self, goal: int) -> bool:
        """Whether every neighbour of the best has been tried."""
        return next(self._wanted(goal), None) is None
