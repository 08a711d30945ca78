"""Graphs of cell types, in which a type may have several parents: the Cell Ontology, and a user's `parents`."""

import functools
import lzma
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from typing import NamedTuple

import numpy as np

# These terms group cells by a property. Nobody would take one for an annotation.
_NO_TYPE = re.compile(
    r"((eukaryotic|motile|secretory|precursor|progenitor|supporting|contractile|barrier|lining|defensive|ciliated"
    r"|(single |multi|a)?nucleate|electrically \w+|.* (secreting|accumulating|presenting)) )?cell|phagocyte.*"
    r"|(\w+o-|secretory |columnar/cuboidal )epithelial cell"
)


class Graph:
    """Nodes and their parents."""

    def __init__(self, parents: Mapping[str, Sequence[str]]) -> None:
        self.parents = parents
        self._above: dict[str, frozenset[str]] = {}

    def above(self, node: str) -> frozenset[str]:
        """Return a node with all its ancestors."""
        if node not in self._above:
            self._above[node] = frozenset([node]).union(*map(self.above, self.parents.get(node, ())))
        return self._above[node]

    def finest_first(self, nodes: Iterable[str]) -> list[str]:
        """Sort nodes so that each comes before its ancestors."""
        return sorted(nodes, key=lambda node: (-len(self.above(node)), node))


class Ontology(Graph):
    """The Cell Ontology. scripts/make_ontology.py makes its file."""

    def __init__(self, text: str) -> None:
        rows = [line.split("\t") for line in text.split("\n")[1:]]
        super().__init__({term: parents.split() for term, name, parents, *_ in rows if name})
        self.names = {term: name for term, name, *_ in rows if name}
        self.synonyms = {term: synonyms for term, name, _, *synonyms in rows if name}
        self.successors = {term: successor for term, name, successor, *_ in rows if not name}
        self.ids = {name: term for term, name in self.names.items()}

    def is_type(self, term: str) -> bool:
        """Tell whether a term is a kind of cell, and not merely a property such as being motile."""
        return bool(term) and not _NO_TYPE.fullmatch(self.names.get(term, ""))


@functools.cache
def ontology() -> Ontology:
    """Return the package's copy."""
    packed = resources.files(__package__).joinpath("cell_ontology.txt.xz").read_bytes()
    return Ontology(lzma.decompress(packed).decode())


class Hierarchy(NamedTuple):
    """The part of a graph that lies above some classes."""

    nodes: list[str]
    members: np.ndarray  # Classes by nodes: whether the class is that node, or lies below it
    lines: list[np.ndarray]  # For each class, its own node and then those above it, the finest first

    @classmethod
    def of(cls, graph: Graph, own: Sequence[str], is_wanted: Callable[[str], bool] = bool) -> "Hierarchy":
        """Take the nodes above those that the classes `own`, which come first."""
        wanted = {node for each in own for node in graph.above(each) if is_wanted(node)}
        nodes = list(dict.fromkeys([*own, *graph.finest_first(wanted)]))
        place = {node: number for number, node in enumerate(nodes)}
        members = np.array([[node in graph.above(each) for node in nodes] for each in own])
        sizes = members.sum(axis=0)
        lines = []
        for each in own:
            # Of several nodes above the same classes, only the finest can ever be the answer.
            above = (place[node] for node in graph.finest_first(graph.above(each) & wanted | {each}))
            line: dict[bytes, int] = {}
            for node in sorted(above, key=sizes.__getitem__):
                line.setdefault(members[:, node].tobytes(), node)
            lines.append(np.array(list(line.values())))
        return cls(nodes, members, lines)

    def finest_sure(self, proba: np.ndarray, label: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's finest node, at or above its label, whose classes add up to `least`, and their sum.

        The node is -1 where none does.
        """
        sums = proba[np.arange(len(label)), label]
        nodes = np.array([line[0] for line in self.lines])[label]
        unsure = np.flatnonzero(sums < least)
        for code in np.unique(label[unsure]):
            cells = unsure[label[unsure] == code]
            line = self.lines[code]
            summed = np.minimum(proba[cells] @ self.members[:, line].astype(proba.dtype), 1)
            is_sure = summed >= least - 1e-12
            first = is_sure.argmax(axis=1)
            nodes[cells] = np.where(is_sure.any(axis=1), line[first], -1)
            of_node = np.maximum(summed[np.arange(len(cells)), first], least)
            sums[cells] = np.where(nodes[cells] < 0, sums[cells], of_node)
        return nodes, sums
