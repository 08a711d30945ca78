"""From a label, as people write it, to its term. No term is better than a wrong one.

A label and a name are both reduced to a set of words, without case, plurals and order. `usage.txt` adds the field's
abbreviations, and the names that it uses where the ontology has others.
"""

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

from sc_droplasso._ontology.graph import ontology

_ID = re.compile(r"(?<![A-Za-z])CL[:_](\d{7})(?!\d)")
_GREEK = str.maketrans({"α": " alpha ", "β": " beta ", "γ": " gamma ", "δ": " delta ", "ε": " epsilon ", "φ": "ph"})
_ROMAN = {"i": "1", "ii": "2", "iii": "3"}
# Words that a label may leave out of a name
_FILLERS = frozenset(["cell", "of", "the", "positive", "pos", "type", "cluster", "projecting", "and", "or"])
# With one of these left over, the label is not of the type that its other words name.
_CHANGES_THE_TYPE = re.compile(
    "progenitor|precursor|prog|pre|pro|stem|like|non|not|no|doublet|multiplet|mixed|mix|derived|cancer|tumou?r"
    "|malignant|carcinoma|lymphoma|leukemia|unknown|unassigned|low|quality|contaminated|debris|transitional|fated|group"
    "|batch|donor|sample|patient|subject|condition|line|clone|strain|vitamin|hepatitis|ifn|interferon|tgf|tnf"
)
# Beside a type's name, these are more likely a gene or the letter of a subcluster.
_WEAK = re.compile(r"b|ta|cd\d+|sst|vip|gip|pvalb|lamp5|sncg")
_ORGANS = ("pancreatic", "retinal")
_LONGEST_LABEL = 300


class Term(NamedTuple):
    """What a label was matched with. Both are empty if it was not."""

    id: str
    matched: str  # How


class _Index(NamedTuple):
    abbreviations: dict[str, list[str]]
    exact: dict[str, str]  # By the name in lower case
    by_words: dict[frozenset[str], Term]
    having: dict[str, list[frozenset[str]]]  # For each word, the keys of `by_words` whose first it is
    vocabulary: frozenset[str]


def _words(text: str) -> list[str]:
    """Return the words in the singular. Those that belong together, such as "type II" or "CD16-", become one."""
    text = unicodedata.normalize("NFKD", text.casefold().translate(_GREEK)).encode("ascii", "ignore").decode()
    text = re.sub(r"(?<=[a-z\d])(-(?![a-z\d])|[ _.-]?neg(ative)?\b)", "~ ", text.replace("_", " "))
    text = re.sub(r"\balpha.beta(?=.*\bt\b)|\bthymus.derived|(?<=\d)pos\b", " ", text)
    text = re.sub(r"\b(type|group|helper)[ .-]*(\d|i{1,3})\b", lambda m: f"{m[1]} #{_ROMAN.get(m[2], m[2])}", text)
    text = re.sub(r"\b(nk|natural killer)[ -]t\b", "nkt", text)  # With any other sign between, they are two types.
    text = re.sub(r"\bl(?:ayer ?)?(\d)[/. -](\d)\b", r"l\1\2", text)
    words = re.findall(r"#\d|[a-z\d]+~?", re.sub(r"(?<=[a-z\d])(cells?)\b", r" \1", text))
    singular = (re.sub(r"(?<=[a-z][^siu\d])s$", "", word) for word in words)
    return [word.replace("haem", "hem").replace("oesoph", "esoph") for word in singular]


def _key(words: list[str]) -> frozenset[str]:
    return frozenset(words) - _FILLERS


@functools.cache
def _index() -> _Index:
    graph = ontology()
    found: dict[frozenset[str], set[str]] = defaultdict(set)
    for term, synonyms in graph.synonyms.items():
        # The ontology's own short forms, such as BC or A cell, mean other things elsewhere.
        for key in (_key(_words(text)) for text in synonyms):
            if sum(map(len, key)) > 4 and "(" not in graph.names[term]:
                found[key].add(term)
    by_words = {key: Term(min(terms), "synonym") for key, terms in found.items() if len(terms) == 1}
    for term in graph.finest_first(graph.names):  # Of two names with the same words, the broader is safer.
        by_words[_key(_words(graph.names[term]))] = Term(term, "name")
    abbreviations: dict[str, list[str]] = {}
    for line in resources.files(__package__).joinpath("usage.txt").read_text(encoding="utf-8").splitlines():
        if " = " in line and not line.startswith("#"):
            name, labels = line.split(" = ")
            keys = [_key(_words(label)) for label in labels.split("; ")]
            by_words |= dict.fromkeys(keys, Term(graph.ids[name] if name != "none" else "", "synonym"))
        elif ": " in line and not line.startswith("#"):
            long, shorts = line.split(": ")
            abbreviations |= dict.fromkeys(_words(shorts), _words(long))
    by_words = {key: term for key, term in by_words.items() if key and term.id}
    having = defaultdict(list)
    for key in by_words:
        having[min(key)].append(key)
    exact = {name.casefold(): term for name, term in graph.ids.items()}
    return _Index(abbreviations, exact, by_words, dict(having), frozenset(abbreviations).union(*by_words))


def term_of_id(text: str) -> str:
    """Return the current term whose id the text holds, or "". An id that this version lacks is taken as it is."""
    if len(found := set(_ID.findall(text))) != 1:
        return ""
    term = f"CL:{found.pop()}"
    return ontology().successors.get(term, term)


@functools.lru_cache(maxsize=10_000)
def term_of(label: str) -> Term:
    """Match one label."""
    if term := term_of_id(label):
        return Term(term, "id")
    if not re.search(r"[^\W\d_]", label) or len(label) > _LONGEST_LABEL:
        return Term("", "")
    index = _index()
    if term := index.exact.get(label.strip().casefold(), ""):
        return Term(term, "name")
    apart = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{3})", " ", label)  # As in "DendriticCells"
    return max((_by_words(text, index) for text in (label, apart)), key=lambda found: bool(found.id))


def terms_of(labels: Sequence[str]) -> list[Term]:
    """Match labels that belong together. Among those of a pancreas, "ductal" and "acinar" are that organ's."""
    graph = ontology()
    found = list(map(term_of, labels))
    for organ in _ORGANS:
        if 4 * sum(organ in graph.names.get(term.id, "") for term in found) >= len(found):
            for place, (label, term) in enumerate(zip(labels, found, strict=True)):
                there = term_of(f"{organ} {label}")
                if term.id and term.matched != "id" and term.id in graph.above(there.id) - {there.id}:
                    found[place] = Term(there.id, "context")
    return found


def _by_words(label: str, index: _Index) -> Term:
    words = [word for each in _words(label) for word in _known(each, index)]
    spelt_out = _key([each for word in words for each in index.abbreviations.get(word, [word])])
    if found := index.by_words.get(spelt_out):
        return found if spelt_out == _key(words) else found._replace(matched="abbreviation")
    return _by_some_words(spelt_out, index)


def _known(word: str, index: _Index) -> list[str]:
    """Part a word from the number of a subcluster, as in Mono2, or from another word, as in CD4T or NaiveB."""
    if word.isdigit():
        return []
    if word in index.vocabulary or word in _FILLERS:
        return [word]
    if (stem := re.sub(r"s?\d{1,2}$", "", word)) in index.vocabulary and len(stem) > 1:
        return [stem]
    parts = re.fullmatch(r"(cd\d+|naive|memory|pre|pro)(t|b|nk|mono|treg|tcm|tem|dc)", word)
    return list(parts.groups()) if parts else [word]


def _by_some_words(words: frozenset[str], index: _Index) -> Term:
    """Return the term that the label narrows down, as "stressed T" does, or the one above all that it joins."""
    graph = ontology()
    keys = [key for word in words for key in index.having.get(word, ()) if key <= words]
    keys = [key for key in keys if not any(key < other for other in keys) and graph.is_type(index.by_words[key].id)]
    if not keys or any(map(_CHANGES_THE_TYPE.fullmatch, words.difference(*keys))):
        return Term("", "")
    terms = {index.by_words[key].id for key in keys}
    strong = {index.by_words[key].id for key in keys if not all(map(_WEAK.fullmatch, key))}
    if strong and not all(graph.ids["lymphocyte"] in graph.above(term) for term in terms):
        terms = strong
    finest = [term for term in terms if not any(term in graph.above(other) for other in terms - {term})]
    shared = graph.finest_first(frozenset.intersection(*map(graph.above, finest)))
    # Types that only meet near the root, such as T cells and fibroblasts, have no term together.
    term = next((term for term in shared if graph.is_type(term)), "")
    return Term(term, "broader" if term else "")
