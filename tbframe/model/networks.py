"""Who is joined to whom by flows. The nodes may be compartments, or each of their elements."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from typing import Generic, TypeVar

Node = TypeVar("Node", bound=Hashable)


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


class Susceptibles(Generic[Node]):
    """Where the infected of a model were before they were infected.

    `edges` are its flows, where a source of None is births. `relapsing` holds the uninfected who
    fall ill with no contact, and `roles` what the model declares.
    """

    def __init__(
        self,
        edges: Iterable[tuple[Node | None, Node | None]],
        infected: Collection[Node],
        relapsing: Collection[Node],
        roles: Mapping[Node, str],
    ) -> None:
        self.infected, self._relapsing, self._roles = infected, relapsing, roles
        self._before: dict[Node, set[Node]] = defaultdict(set)
        after: dict[Node, set[Node]] = defaultdict(set)
        self._born, self._homes = set[Node](), dict[frozenset[Node], frozenset[Node]]()
        for source, target in edges:
            if source is not None and target is not None:
                self._before[target].add(source)
                after[source].add(target)
            elif target is not None:
                self._born.add(target)
        self.exposed = {n for each in infected for n in self._before[each] if n not in infected}
        """The uninfected from whom infection draws."""
        past = reached(infected, after, lambda node: node not in self.exposed)
        self.recovered = {node for node in past if node not in infected}

    def _rank(self, node: Node) -> int:
        """The lower, the surer it is that a node is susceptible. At 4 it is known not to be."""
        if (role := self._roles.get(node)) in ("susceptible", "recovered"):
            return 0 if role == "susceptible" else 4
        if node in self._born or node not in self.recovered:
            return 1
        return 3 if node in self._relapsing else 2

    def homes(self, node: Node) -> frozenset[Node]:
        """The susceptible groups that an infected node draws on. None if those are implicit."""
        if self._roles.get(node) == "reservoir":
            return frozenset()
        origins = frozenset(
            reached([node], self._before, self.infected.__contains__) & self.exposed
        )
        if origins not in self._homes:
            # Those who were infected again had first been infected somewhere else.
            earlier = {
                each
                for each in reached(origins, self._before)
                if each in self.exposed or self._roles.get(each) == "susceptible"
            }
            near, far = (min(map(self._rank, some), default=4) for some in (origins, earlier))
            some, rank = (earlier, far) if near > 1 and far < near else (origins, near)
            self._homes[origins] = frozenset(each for each in some if self._rank(each) == rank < 4)
        return self._homes[origins]
