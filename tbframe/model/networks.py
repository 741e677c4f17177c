"""Who is joined to whom by flows. The nodes may be compartments, or each of their elements."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Generic, TypeVar

Node = TypeVar("Node", bound=Hashable)
# From the surest susceptible to the least.
_DECLARED, _NEW, _RECOVERED, _RELAPSING, _NEVER = range(5)


def components(
    nodes: Iterable[Node], edges: Iterable[tuple[Node | None, Node | None]]
) -> dict[Node, int]:
    """A number for each node, which those share that edges join. Other ends are ignored."""
    near: dict[Node, list[Node]] = {node: [] for node in nodes}
    for a, b in edges:
        if a in near and b in near:
            near[a].append(b)
            near[b].append(a)
    found: dict[Node, int] = {}
    for number, node in enumerate(near):
        if node not in found:
            found |= dict.fromkeys(reached([node], near), number)
    return found


def reached(
    starts: Iterable[Node],
    steps: Mapping[Node, Collection[Node]],
    passes: Callable[[Node], bool] = lambda _: True,
) -> set[Node]:
    """The starts and all that steps lead to, going on only from nodes that pass."""
    found = set(starts)
    stack = list(found)
    while stack:
        for node in steps.get(stack.pop(), ()):
            if node not in found:
                found.add(node)
                stack += [node] * passes(node)
    return found


@dataclass(frozen=True)
class Homes(Generic[Node]):
    """Where some of the infected return, shared by size, when they are cured."""

    first: frozenset[Node] = frozenset()
    """Empty if the susceptibles are implicit, or if these are no people."""
    second: frozenset[Node] = frozenset()
    """Those that the cured enter. They share if they have no immunity, or are all there are."""
    remote: bool = False
    """Whether these infected come from the first only by way of the second."""
    rivals: frozenset[Node] = frozenset()
    """Those who might as well take them all, as far as the structure shows."""


class Susceptibles(Generic[Node]):
    """Where the infected of a model were before they were infected.

    `edges` are its flows, where a source of None is births. `implicit` holds the infected who come
    from susceptibles that are no compartment, `relapsing` the uninfected who fall ill with no
    contact, and `roles` what the model declares.
    """

    def __init__(
        self,
        edges: Iterable[tuple[Node | None, Node | None]],
        infected: Collection[Node],
        implicit: Collection[Node],
        relapsing: Collection[Node],
        roles: Mapping[Node, str],
    ) -> None:
        self.infected, self._implicit = infected, implicit
        self._relapsing, self._roles = relapsing, roles
        self._before: dict[Node, set[Node]] = defaultdict(set)
        after: dict[Node, set[Node]] = defaultdict(set)
        self._born = set[Node]()
        for source, target in edges:
            if source is not None and target is not None:
                self._before[target].add(source)
                after[source].add(target)
            elif target is not None:
                self._born.add(target)
        self.exposed = {n for each in infected for n in self._before[each] if n not in infected}
        """The uninfected from whom infection draws."""
        past = reached(infected, after)
        self.recovered = {node for node in past if node not in infected}
        self._choose = cache(self._chosen)

    def _rank(self, node: Node) -> int:
        if (role := self._roles.get(node)) in ("susceptible", "recovered"):
            return _DECLARED if role == "susceptible" else _NEVER
        if node in self._born or node not in self.recovered:
            return _NEW
        return _RELAPSING if node in self._relapsing else _RECOVERED

    def homes(self, node: Node) -> Homes[Node]:
        if self._roles.get(node) == "reservoir":
            return Homes()
        earlier = reached([node], self._before, self.infected.__contains__)
        origins = frozenset(earlier & self.exposed)
        if not earlier.isdisjoint(self._implicit):
            return Homes(rivals=frozenset(each for each in origins if self._rank(each) <= _NEW))
        return self._choose(origins)

    def _chosen(self, origins: frozenset[Node]) -> Homes[Node]:
        direct, near = origins, min(map(self._rank, origins), default=_NEVER)
        if near > _NEW:  # Those who were infected again had first been infected somewhere else.
            earlier = reached(origins, self._before)
            if not earlier.isdisjoint(self._implicit):
                return Homes()
            wider = {n for n in earlier if n in self.exposed or self._rank(n) == _DECLARED}
            if (far := min(map(self._rank, wider), default=_NEVER)) < near:
                origins, near = frozenset(wider), far
        first = frozenset(each for each in origins if self._rank(each) == near < _NEVER)
        if near == _NEW:
            second = frozenset(each for each in direct if self._rank(each) == _RECOVERED)
            return Homes(first, second, remote=first.isdisjoint(direct))
        # Where all are entered by recovering, any one may be the susceptible and the rest not.
        return Homes(first, rivals=first if near == _RECOVERED and len(first) > 1 else frozenset())
