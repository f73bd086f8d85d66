"""Keeps the state small however large the map grows. docs/reference/maths.md explains the method.

Landmarks that have long been unseen leave the state in submaps, and return when they are needed.
Each closed submap leaves a separator pose in the state. Separators form submaps one level up.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ekf_slam_ros.filters.atlas import Atlas, Closed, spans
from ekf_slam_ros.filters.conditional import Conditional, Independent, Layout, separator_of
from ekf_slam_ros.filters.stochastic_map import Block, StochasticMap
from ekf_slam_ros.geometry.arrays import Array, Indices

EXACT, LOADED, MAPPED = range(3)
"""A landmark's origin. Each submap holds only one kind."""

_IN_USE = 20  # frames after a block's last use in which it is not closed
_SEPARATOR_PERIOD = 10  # frames between checks of the number of separators
_ALL = 3  # times `max_open` rows, whose covariance takes 120 MB and a second to transform
_MAX_SPARE = 0.12  # share of unused rows that triggers compaction; doubled while work is deferred


@dataclass(eq=False)
class Submap:
    members: list[Block]
    origin: int
    level: int = 0
    """Level 0 holds landmarks, level 1 the separators of their submaps, and so on."""
    separator: Block | None = None
    radius: float = 0.0
    """Of a circle about the separator, or else about `middle`, that holds all its landmarks."""
    middle: complex = 0j
    closed: Closed | None = None
    """As it was last closed."""


class Submaps:
    max_open = 1280
    """Rows of landmarks and separators. Up to here there are no submaps, and the filter is
    exact."""
    max_separators = 64
    """Open separators at each level."""
    sizes = 32, 16
    """Members in a submap of landmarks, and in a submap of separators."""
    neighbours = 7
    """How many other separators a closed submap is conditioned on."""

    def __init__(self, state: StochasticMap, robot: Block) -> None:
        self._state, self.robot = state, robot
        self.all: list[Submap] = []
        self.closed: dict[Block, Closed] = {}
        self.atlas = Atlas(state, self.closed)
        self.open_separators: dict[Block, Submap] = {}
        self.now = 0
        """The frame count. A block's `used` is set to it."""
        self.is_one_map = False
        """Whether the loaded landmarks and the newly mapped ones are correlated."""
        self.is_approximate = False
        """Whether landmarks of this run have been closed, and so depend on separators alone."""
        self.changes = 0
        """Counts up whenever landmarks enter or leave the state."""
        self._rows = self._settlings = 0
        self._has_skipped = False
        """Whether the last frame skipped `tidy`, because it had already been expensive."""
        self._home: dict[Block, Submap] = {}
        self._submap_of: dict[Block, Submap] = {}
        self._loose: dict[int, dict[Block, int]] = defaultdict(dict)
        """By level, the blocks that are in no submap yet, with their origins."""
        self._open: dict[Submap, None] = {}
        self._without_separator: dict[Submap, None] = {}

    def add(self, block: Block, origin: int) -> None:
        self._loose[0][block], block.used = origin, self.now
        self._count([block], +1)

    @property
    def is_overfull(self) -> bool:
        room = max(self.max_open - 3 * len(self.open_separators), self.max_open / 2)
        return self._rows > room

    def adopt(self, *submaps: Submap) -> None:
        """Registers submaps, open or closed, of blocks that have been added."""
        self.all += submaps
        ordered = sorted(submaps, key=lambda submap: submap.level)
        for submap in ordered:
            for member in submap.members:
                del self._loose[submap.level][member]
                self._home[member] = submap
            self._without_separator[submap] = None
            if submap.separator is not None:
                self._register_separator(submap, submap.separator)
            if submap.closed is None:
                self._open[submap] = None
            else:
                self._mark_closed(submap, submap.closed)
        for submap in ordered:
            self._update_bounds(submap)

    def absorb(self, other: "Submaps") -> None:
        other.turn_with(self.robot)
        self.all += other.all
        self.closed.update(other.closed)
        self.open_separators |= other.open_separators
        self._home |= other._home
        self._submap_of |= other._submap_of
        self._open |= other._open
        self._without_separator |= other._without_separator
        for level, loose in other._loose.items():
            self._loose[level] |= loose
        self.is_approximate |= other.is_approximate
        self.now, self._rows = max(self.now, other.now), self._rows + other._rows
        self.changes += 1

    def turn_with(self, robot: Block) -> None:
        """Makes all landmarks and separators rotate with that robot's heading in the update."""
        self._state.repivot(self.robot, robot)
        self.robot = robot
        for block in self.closed:
            block.pivot = robot

    def frozen_atlas(self, shift_variance: float = 0.0) -> Atlas:
        """An atlas unaffected by later changes, with `shift_variance` added as a common offset."""
        rows, state = {block: block.rows for block in self._state.blocks}, self._state.copy()
        if shift_variance:
            for axis in np.concatenate([own for _, own in self._state.positions_by_heading()]).T:
                state.covariance[np.ix_(axis, axis)] += shift_variance
        return Atlas(state, dict(self.closed), rows)

    def remove(self, blocks: Sequence[Block]) -> None:
        self.recall(blocks)
        self._count(blocks, -1)
        for block in blocks:
            self._loose[0].pop(block, None)
            if (home := self._home.pop(block, None)) is not None:
                home.members.remove(block)
            self._state.release(block)

    def recall(self, blocks: Iterable[Block]) -> None:
        """Makes sure that these blocks are in the state, and marks them as in use."""
        for block in blocks:
            block.used = self.now
            if block in self.closed:
                self.open(self._home[block])

    def open(self, submap: Submap) -> None:
        for member in submap.members:
            member.used = self.now
        if submap in self._open or (closed := submap.closed) is None:
            return
        self.recall(closed.separators)
        sources = _rows(closed.separators)
        self._state.settle()
        mean, jacobian, noise = closed.belief.given(self._state.values(sources))
        for member in submap.members:
            self._state.allocate(member)
            del self.closed[member]
            if submap.level:
                self.open_separators[member] = self._submap_of[member]
        self._state.assign_rows(_rows(submap.members), mean, noise, jacobian, sources)
        self._open[submap] = None
        self._count([] if submap.level else submap.members, +1)

    def open_all(self) -> bool:
        """Unless the state would grow too large. `tidy` closes them again."""
        size = self._state.size + sum(block.size for block in self.closed)
        if self.closed and size > _ALL * self.max_open:
            return False
        self.recall([*self.closed])
        return True

    def within_reach(self) -> list[Submap]:
        """Submaps whose position is known without opening another: their separator is open or
        absent."""
        return [*self.open_separators.values(), *self._without_separator]

    def carriers(self, landmarks: Collection[Block]) -> list[Block]:
        """The blocks to move so that these landmarks move, and no others."""
        carried = set(landmarks)
        for submap in sorted(self.all, key=lambda item: item.level):
            count = len(carried.intersection(submap.members))
            if submap.separator and 2 * count > len(submap.members):
                carried.add(submap.separator)
        for submap in self.all:
            coupled = [*submap.members, *submap.closed.separators] if submap.closed else []
            if 0 < len(carried.intersection(coupled)) < len(coupled):
                self.open(submap)
        return [block for block in self._state.blocks if block in carried]

    def shift_closed(self, changes: Mapping[Block, Array]) -> None:
        """Moves those of these landmarks that are closed. The separators stay."""
        for submap in dict.fromkeys(self._home[b] for b in changes if b in self.closed):
            closed = self.closed[submap.members[0]]
            if isinstance(closed.belief, Conditional):
                change = [changes.get(block, np.zeros(block.size)) for block in closed.members]
                yaw = self.atlas.means(closed.separators[:1])[0].item(2)
                belief = closed.belief.shifted(np.concatenate(change), yaw)
                submap.closed = replace(closed, belief=belief)
                self.closed.update(dict.fromkeys(closed.members, submap.closed))
                self._update_bounds(submap)

    def tidy(self) -> None:
        """Ends a frame: closes what has been unused the longest, if the state is too large."""
        self.now += 1
        state = self._state
        is_behind = state.do_deferred_work(is_busy=state.settlings > self._settlings)
        is_costly, self._settlings = state.settlings > self._settlings, state.settlings
        self._has_skipped = is_costly and not self._has_skipped
        if self._has_skipped or not (self.all or self.is_overfull):
            return
        if state.spare_rows > _MAX_SPARE * (1 + is_behind) * state.size:
            state.compact()
        else:
            self._shrink()
        self._settlings = state.settlings

    def close_surplus(self) -> None:
        """Does at once what `tidy` would over many frames, and frees the memory."""
        if self.is_overfull:
            self.now += _IN_USE - self.now % _SEPARATOR_PERIOD
            while self._shrink():
                self.now += _IN_USE
            self._state.compact()

    def _count(self, landmarks: Sequence[Block], sign: int) -> None:
        self._rows += sign * sum(block.size for block in landmarks)
        self.changes += 1

    def _shrink(self) -> bool:
        if self.is_overfull and self._close_oldest(0):
            return True
        if len(self.open_separators) <= self.max_separators or self.now % _SEPARATOR_PERIOD:
            return False
        counts = Counter(submap.level + 1 for submap in self.open_separators.values())
        return any(
            self._close_oldest(k) for k, count in counts.items() if count > self.max_separators
        )

    def _close_oldest(self, level: int) -> bool:
        """Submaps are formed well before they close, so that they have neighbours by then."""
        opened = [submap for submap in self._open if submap.level == level and submap.members]
        is_due = len(self._loose[level]) > sum(len(s.members) for s in opened) / 2
        if is_due and self._form_submap(level):  # enough work for one frame
            return True
        ages = {submap: self._least_age(submap) for submap in opened}
        oldest = max(ages, key=ages.__getitem__, default=None)
        if oldest is None or ages[oldest] < _IN_USE:
            return self._form_submap(level)
        self._close(oldest)
        return True

    def _least_age(self, submap: Submap) -> int:
        if submap.level:
            return min(map(self._age, submap.members))
        return self.now - max([block.used for block in submap.members])

    def _age(self, block: Block) -> int:
        child = self._submap_of.get(block)
        return 0 if child and child.members and child in self._open else self.now - block.used

    def _form_submap(self, level: int) -> bool:
        """Forms a submap around the loose block that has been unused the longest."""
        loose, size = self._loose[level], self.sizes[min(level, 1)]
        stale = sorted((b for b in loose if self._age(b) >= _IN_USE), key=lambda b: b.used)
        for origin in dict.fromkeys(loose[block] for block in stale):
            if len(same_origin := [block for block in stale if loose[block] == origin]) >= size:
                points = self._points(same_origin)
                nearest = np.sort(np.abs(points - points[0]).argsort()[:size])
                self.adopt(
                    submap := Submap([same_origin[index] for index in nearest], origin, level)
                )
                self._add_separator(submap)
                return True
        return False

    def _add_separator(self, submap: Submap) -> None:
        if submap.separator is not None or submap.origin == EXACT:
            return
        self._state.settle()
        rows = _rows(submap.members)
        pose, jacobian = separator_of(_layout(submap.members), self._state.values(rows))
        submap.separator = separator = self._state.add(3, self.robot)
        self._state.assign_rows(separator.rows, pose, np.zeros((3, 3)), jacobian, rows)
        self._register_separator(submap, separator)

    def _register_separator(self, submap: Submap, separator: Block) -> None:
        self._submap_of[separator], self._loose[submap.level + 1][separator] = submap, submap.origin
        self.open_separators[separator] = submap
        del self._without_separator[submap]

    def _close(self, submap: Submap) -> None:
        if submap.closed is None or not self._state.is_map_held:  # else nothing has changed
            self._add_separator(submap)
            self._update_bounds(submap)
            submap.closed = self._summarise(submap)
        for member in submap.members:
            self._state.release(member)
        del self._open[submap]
        self.is_approximate |= submap.origin == MAPPED
        self._mark_closed(submap, submap.closed)

    def _mark_closed(self, submap: Submap, closed: Closed) -> None:
        for member in submap.members:
            self.closed[member] = closed
            self.open_separators.pop(member, None)
        self._count([] if submap.level else submap.members, -1)
        if submap.separator is not None:
            submap.separator.used = self.now

    def _summarise(self, submap: Submap) -> Closed:
        members = submap.members[:]
        if submap.separator is None:
            mean, covariance = self.atlas.joint(members)
            own = [covariance[span, span].copy() for _, span in spans(members)]
            return Closed(members, [], Independent(mean, own))
        self.recall([submap.separator])
        others = [
            separator
            for separator, other in self.open_separators.items()
            if other is not submap
            and other.level == submap.level
            and (self.is_one_map or other.origin == submap.origin)
        ]
        nearest = np.abs(self._points(others) - submap.middle).argsort()[: self.neighbours]
        separators = [submap.separator, *(others[index] for index in nearest)]
        belief = Conditional.of(_layout(members), *self.atlas.joint(members + separators))
        return Closed(members, separators, belief)

    def _update_bounds(self, submap: Submap) -> None:
        separator = [submap.separator] if submap.separator else []
        points = np.array(
            [complex(*mean[:2]) for mean in self.atlas.means(submap.members + separator)]
        )
        submap.middle = complex(points[-1] if separator else points.mean())
        reaches = [self._submap_of[b].radius if submap.level else b.reach for b in submap.members]
        distances = np.abs(points[: len(reaches)] - submap.middle) + reaches
        submap.radius = float(distances.max(initial=0.0))

    def _points(self, blocks: Sequence[Block]) -> Array:
        starts = np.array([block.start for block in blocks], dtype=int)
        mean = self._state.mean
        return mean[starts] + 1j * mean[starts + 1]


def _rows(blocks: Sequence[Block]) -> Indices:
    return np.concatenate([np.zeros(0, dtype=int), *(block.rows for block in blocks)])


def _layout(blocks: Sequence[Block]) -> Layout:
    return Layout([block.size for block in blocks])
