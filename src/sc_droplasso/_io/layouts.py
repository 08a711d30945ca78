"""What a sheet holds: markers or profiles, and in which of its columns.

The contents tell which columns hold genes. The titles tell which holds the types, since any text might.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import repeat

import numpy as np
import pandas as pd

from sc_droplasso._checks import plain_name
from sc_droplasso._constants import BEST_MARKERS
from sc_droplasso._data.gene_names import current_symbols, loosely, match_names
from sc_droplasso._io.sheets import Sheet
from sc_droplasso._io.text import MISSING
from sc_droplasso._messages import listing, logger

# Each type's genes. A trailing "-" marks one that it lacks.
Markers = dict[str, list[str]]

# The patterns of titles are matched whole, without case and punctuation. Of a tuple, the first that fits wins.
_TYPE = (
    r"(cell)?(sub)?(type|class|label|population|annotation|identity|lineage|state)s?(l|level)?\d?|cell(name)?s?",
    r"(seurat)?clusters?(id|name)?|groups?|leiden|louvain",
)
_GENE = r"(official|marker|hgnc)?(gene|symbol|marker|feature)s?(symbol|name|id)?s?|names|target"
_LIKE_GENE = r"[vx]?\d*|.*(gene|symbol|marker|feature|positive|expressed).*|names|target|pos"
_NEGATIVE = (
    r"genesymbolmore2|(neg|not|non|lack|absent|down|exclu|minus|low).*|.*(negative|neg|absent|lacks?|down|minus)"
)
_SIGN = r"sign|direction|regulation|mode|effect|expression"
_RANK = (r"z?scores?|stat", r".*log.*(fc|foldchange)s?|lfc|avgdiff", r"fc|foldchanges?", r"weights?|mor|coef.*|sign")
_P_VALUE = r"p?(adj)?p(val|value)?s?(adj.*)?|fdr|qval(ue)?"
_STATISTIC = "|".join([*_RANK, _P_VALUE, r"pct.*|auc|rank"])
_ID = r"|.*(entrez|probe).*|(gene|ncbi|ncbigene|hgnc|row)?id|index|(gene)?length|start|end|chr(om(osome)?)?"
_CONTEXT = r".*(tissue|organ|species|source|reference|pmid|note|comment|descr|gene|protein|alias|nick|onto).*|.*id"
# Columns that are titled like types may sort the cells or the genes in another way.
_NO_TYPES = {"Normal cell", "Cancer cell"}
_DOWN = re.compile(r"[-\N{MINUS SIGN}\N{EN DASH}]1?|(down|neg|low|absent|not).*", re.IGNORECASE)
# Types are named after antigens as often as genes are.
_ANTIGEN = re.compile(r"CD\d+", re.IGNORECASE)
_BETWEEN_GENES = re.compile(r"""[,;|\n\[\]{}"]|(?<!\w)'|'(?!\w)""")
_SIGNS = "+-\N{MINUS SIGN}\N{EN DASH}"
_MOST_FIELDS = 50_000  # Of a column, that are looked up
_NEARLY_ALL = 0.9
# In a smaller table, genes may have one highest value because someone typed it so.
_FEWEST_SCALED = 20


def split_genes(field: str) -> list[str]:
    """Return the names in a field, such as "IL7R, [CD3D, CD3E]"."""
    return [name for name in map(str.strip, _BETWEEN_GENES.split(field)) if name not in MISSING]


def without_sign(name: str) -> tuple[str, int]:
    """Return a marker's name, and -1 if the type lacks it or else 1."""
    bare = name.rstrip(_SIGNS).rstrip()
    return bare, 1 if name[-1:] not in _SIGNS[1:] else -1


def names_in(sheet: Sheet) -> Iterator[str]:
    """Yield all that may name a gene."""
    yield from sheet.titles
    for place in _name_columns(sheet):
        yield from (word for name in _names(sheet, place) for word in {name, *name.split()})


def _name_columns(sheet: Sheet) -> list[int]:
    """Return the columns of text, and those whose numbers may be the ids of genes."""
    titled = set(_titled(sheet, f"{_GENE}|{_ID}", range(len(sheet.titles))))
    return [place for place in range(len(sheet.titles)) if place in titled or not sheet.is_numeric(place)]


def _names(sheet: Sheet, place: int) -> set[str]:
    fields = list(dict.fromkeys(sheet.texts(place)))[:_MOST_FIELDS]
    return {without_sign(name)[0] for field in fields for name in split_genes(field)}


def _titled(sheet: Sheet, pattern: str, places: Collection[int]) -> list[int]:
    return [place for place in places if re.fullmatch(pattern, plain_name(sheet.titles[place]))]


def _without(places: Iterable[int], others: Iterable[int]) -> list[int]:
    excluded = set(others)
    return [place for place in places if place not in excluded]


class Layout:
    """Reads one sheet, given the genes of a query."""

    def __init__(self, sheet: Sheet, query_genes: np.ndarray) -> None:
        self.sheet = sheet
        names = np.array(list(set(names_in(sheet)) - {""}), object)
        self.in_query = set(names[match_names(names, query_genes, shared=True)[0] >= 0])
        self.names = {place: _names(sheet, place) for place in _name_columns(sheet)}
        self.everything = range(len(sheet.titles))
        self.texts = [place for place in self.everything if not sheet.is_numeric(place)]
        self.numeric = _without(self.everything, self.texts)

    def read(self) -> Markers | pd.DataFrame | None:
        """Return markers, or profiles as genes by types, and log the columns used. None means that no gene is known."""
        sheet = self.sheet
        numeric = self.numeric
        values = _without(numeric, _titled(sheet, _ID, numeric))
        counts = {place: self._count(names) for place, names in self.names.items()}
        if self._count([sheet.titles[place] for place in values]) > max(counts.values(), default=0):
            return self._genes_in_columns(values)
        if not (genes := self._gene_columns(counts)):
            return None
        best = max(_titled(sheet, _GENE, genes) or genes, key=counts.__getitem__)
        others = _without(self.everything, genes)
        types = next(filter(None, (self._may_be_types(_titled(sheet, each, others)) for each in _TYPE)), [])
        if types:
            return self._by_row(types, genes, best)
        values = _without(values, genes)
        types = self._may_be_types(_without(others, self.numeric))
        if not _titled(sheet, _STATISTIC, values) and (len(values) > 1 or (values and self._is_profile(values[0]))):
            # Numbers before the names are ids, if others follow.
            return self._genes_in_rows(best, [place for place in values if place > best] or values)
        types = types or [place for place in values if not _titled(sheet, _STATISTIC, [place])][:1]
        has_other_titles = len(_titled(sheet, f"{_LIKE_GENE}|{_NEGATIVE}", genes)) < len(genes)
        if types and self._is_first_row(types[0], genes):
            self.sheet = sheet.without_header()
        elif not types or (has_other_titles and self._are_lists(genes)):
            return self._by_column()
        plain = _without(types, _titled(sheet, _CONTEXT, types))
        return self._by_row(plain or types, genes, best)

    # ---- Finding the columns

    def _is_gene(self, name: str) -> bool:
        words = name.split()
        if len(words) > 1 and name not in self.in_query:  # Spaces may stand between genes, or inside a type's name.
            return 2 * sum(len(word) > 2 and self._is_gene(word) for word in words) > len(words)
        return name in self.in_query or loosely(name) in current_symbols()

    def _count(self, names: Collection[str]) -> int:
        """Count the genes among some names, and twice those that the query has."""
        return sum(self._is_gene(name) + (name in self.in_query) for name in names)

    def _share(self, names: Collection[str]) -> float:
        """Return the share of genes among some names. Antigens count only where there is nothing else."""
        telling = [name for name in names if not _ANTIGEN.fullmatch(name)]
        return float(np.mean([self._is_gene(name) for name in telling])) if telling else float(bool(names))

    def _gene_columns(self, counts: dict[int, int]) -> list[int]:
        sheet = self.sheet
        places = [place for place, count in counts.items() if count and not _titled(sheet, "|".join(_TYPE), [place])]
        # Row numbers are no genes, even if the query's ids are numbers.
        most = max(counts.values(), default=0)
        places = _without(places, (place for place in self.numeric if counts.get(place) != most))
        share = {place: self._share(self.names[place]) for place in places}
        best = max(share.values(), default=0)
        found = [place for place in places if 2 * share[place] > best]
        return sorted({*found, *_titled(sheet, _GENE, self.texts)})

    def _may_be_types(self, places: Sequence[int]) -> list[int]:
        distinct = {place: set(self.sheet.texts(place)) - {""} for place in places}
        usable = [k for k, names in distinct.items() if not names <= _NO_TYPES and "protein_coding" not in names]
        return [place for place in usable if len(distinct[place]) > 1] or usable

    def _is_profile(self, place: int) -> bool:
        """Tell whether the only column of numbers is a profile, and neither holds clusters nor stands beside types."""
        return len(self.texts) == 1 and bool(np.any(np.modf(self.sheet.rough_numbers(place))[0]))

    def _is_first_row(self, types: int, genes: Sequence[int]) -> bool:
        """Tell whether the titles are no header: they hold genes, or a type that recurs below."""
        titles = self.sheet.titles
        names = [without_sign(name)[0] for place in genes for name in split_genes(titles[place])]
        return self._share(names) > 0.5 or (bool(titles[types]) and titles[types] in self.sheet.texts(types))

    def _are_lists(self, genes: Sequence[int]) -> bool:
        """Tell whether each column could be one type's list, with one name to a field and few repeats."""
        columns = [list(filter(None, self.sheet.texts(place))) for place in (genes if len(genes) > 1 else self.texts)]
        return all(
            len(set(column)) >= _NEARLY_ALL * len(column) and all(len(split_genes(field)) == 1 for field in column)
            for column in columns
        )

    # ---- The layouts

    def _say(self, kind: str, where: str) -> None:
        logger.info(f"{self.sheet.origin} holds {kind}, with {where}.")

    def _named(self, places: Sequence[int]) -> str:
        """Name some columns for a message, by their titles or else their numbers."""
        names = [repr(self.sheet.titles[place]) if self.sheet.titles[place] else str(place + 1) for place in places]
        return f"column{'s' * (len(names) != 1)} {', '.join(names[:6])}{' ...' * (len(names) > 6)}"

    def _genes(self, field: str) -> list[str]:
        names = split_genes(field)
        return [gene for name in names for gene in (name.split() if self._are_several(name) else [name])]

    def _are_several(self, name: str) -> bool:
        words = (without_sign(word)[0] for word in name.split())
        return " " in name and name not in self.in_query and self._share(list(words)) > 0.5

    def _by_column(self) -> Markers:
        """Read a column for each type."""
        sheet = self.sheet
        titles = [sheet.titles[place] for place in self.texts]
        # A type may be named after one of its own markers.
        telling = [title for place, title in zip(self.texts, titles, strict=True) if title not in sheet.texts(place)]
        are_genes = self._share([name for name in telling if not _ANTIGEN.fullmatch(name)]) > 0.5
        if len(titles) < 2 or "" in titles or are_genes:
            raise sheet.error(
                f"it has genes, but no names of types. Its first row is {listing(sheet.titles)}. Give it a column "
                "'type' beside a column 'gene', or put each type's name above its genes."
            )
        self._say("markers", f"a column for each type: {listing(titles)}")
        markers: Markers = {}
        for place, title in zip(self.texts, titles, strict=True):
            markers.setdefault(title, []).extend(gene for field in sheet.texts(place) for gene in self._genes(field))
        return markers

    def _by_row(self, candidates: Sequence[int], genes: Sequence[int], best: int) -> Markers | pd.DataFrame:
        """Read rows that each have a type and its genes, perhaps with a number or a sign."""
        sheet = self.sheet
        types = self._types(candidates)
        where = f"the types in {self._named(candidates[:1])} and the genes in "
        others = _without(self.everything, (*candidates, *genes))
        numeric = _without(others, [*self.texts, *_titled(sheet, _ID, others)])
        rank = next(filter(None, (_titled(sheet, each, numeric) for each in _RANK)), [])[:1]
        names = sheet.texts(best)
        if not _titled(sheet, _STATISTIC, numeric) and numeric:
            if len(set(zip(types, names, strict=True))) > _NEARLY_ALL * len(set(types)) * len(set(names)):
                self._say("profiles", f"{where}{self._named([best])}. The values are in {self._named(numeric[-1:])}")
                values = pd.Series(sheet.numbers(numeric[-1:], names)[:, 0], [names, types])
                return self._matrix(values.groupby(level=[0, 1], sort=False).mean().unstack(fill_value=0))
            rank = numeric if len(numeric) == 1 and np.any(sheet.rough_numbers(numeric[0]) < 0) else []
        lacking = _titled(sheet, _NEGATIVE, _without(self.texts, candidates))
        having = [best] if _titled(sheet, _GENE, [best]) else _without(genes, lacking)
        signed = _titled(sheet, _SIGN, _without(others, self.numeric))[:1]
        rows = np.arange(len(types))
        is_down = np.zeros(len(types), bool)
        where += self._named(having) if having else "no column"
        if rank:
            rows, is_down = self._best_rows(types, names, rank[0], _titled(sheet, _P_VALUE, numeric))
            where += f". The best genes and their signs are those of {self._named(rank)}"
        if signed:
            is_down |= [bool(_DOWN.fullmatch(field)) for field in sheet.texts(signed[0])]
            where += f". The signs are in {self._named(signed)}"
        if lacking:
            where += f". The genes that a type lacks are in {self._named(lacking)}"
        self._say("markers", where)
        for place in _titled(sheet, r"(tissue|organ)(type|class)?", others)[:1]:
            if (n_tissues := len(set(sheet.texts(place)) - {""})) > 1:
                logger.info(f"Its {self._named([place])} has {n_tissues} tissues. Labels are better with only yours.")
        markers: Markers = {name: [] for name in types}
        for place, lacks in (*zip(having, repeat(False)), *zip(lacking, repeat(True))):
            column = sheet.texts(place)
            for row in rows[column[rows] != ""]:
                sign = "-" * (lacks or bool(is_down[row]))
                markers[types[row]] += [gene + sign for gene in self._genes(column[row])]
        # In a database, the genes that most studies give for a type come first.
        return {name: [gene for gene, _ in Counter(listed).most_common()] for name, listed in markers.items()}

    def _types(self, candidates: Sequence[int]) -> np.ndarray:
        """Return each row's type. Columns that group the rows alike are one choice."""
        sheet = self.sheet
        if len({pd.factorize(sheet.texts(place))[0].tobytes() for place in candidates}) > 1:
            raise sheet.error(f"the types could be in any of the {self._named(candidates)}. Keep only one of them.")
        types = sheet.texts(candidates[0])
        given = np.flatnonzero(types != "")
        if len(given) < len(types) and (given[0] or len(set(types[given])) < len(given)):
            row = int(np.argmax(types == ""))
            raise sheet.error(f"a row has no type in {self._named(candidates[:1])}. Name it, or remove the row.", row)
        # A spreadsheet may name a type only in the first of its rows.
        return types[given[np.cumsum(types != "") - 1]]

    def _best_rows(
        self, types: np.ndarray, names: np.ndarray, rank: int, p_values: Sequence[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of each type's best genes, up and down, and which of all rows are down."""
        score = self.sheet.rough_numbers(rank)
        for row in np.flatnonzero(np.isnan(score))[:1000].tolist():
            if isinstance(field := self.sheet.columns[rank][row], str) and field:
                raise self.sheet.error(f"{field!r} in {self._named([rank])} is no number.", row)
        score = np.nan_to_num(score)
        if _titled(self.sheet, _RANK[2], [rank]) and score.min() >= 0:  # Without a logarithm, down is below 1.
            score = np.log(np.maximum(score, 1e-9))
        is_chance = np.zeros(len(types), bool)
        for place in p_values:
            is_chance |= self.sheet.rough_numbers(place) > 0.05
        rows = pd.DataFrame({"type": types, "down": score < 0, "chance": is_chance, "size": -np.abs(score)})
        rows["absent"] = [name not in self.in_query and len(split_genes(name)) == 1 for name in names]
        rows = rows[score != 0].sort_values(["absent", "chance", "size"], kind="stable")
        # A gene whose change may be chance counts only for a type that has no other.
        has_no_other = (rows["chance"] | rows["down"]).groupby(rows["type"]).transform("all")
        rows = rows[~rows["chance"] | (~rows["down"] & has_no_other)]
        # Genes that tie with the last are kept, so a list whose weights are all 1 stays whole.
        place = rows.groupby(["type", "down"]).cumcount().groupby([rows[name] for name in rows]).transform("min")
        return rows.index[place < BEST_MARKERS].to_numpy(), score < 0

    def _genes_in_rows(self, genes: int, places: Sequence[int]) -> Markers | pd.DataFrame:
        sheet = self.sheet
        if sheet.titles[genes] in self.in_query:
            raise sheet.error(f"its first row is that of the gene {sheet.titles[genes]!r}. Add a header of types.")
        # Text among the profiles is a profile with a fault, and no description.
        places = _without(range(places[0], places[-1] + 1), [genes, *_without(self.numeric, places)])
        if unnamed := [k for k in range(places[0], len(sheet.titles)) if k != genes and not sheet.titles[k]]:
            raise sheet.error(f"{self._named(unnamed[:1])} has no name. Name it, or remove it.")
        where = f"the genes in {self._named([genes])} and the types in {self._named(places)}"
        self._say("a table of genes by types", where)
        names = sheet.texts(genes)
        table = pd.DataFrame(sheet.numbers(places, names), names, [sheet.titles[place] for place in places])
        return self._matrix(table[names != ""])

    def _genes_in_columns(self, places: Sequence[int]) -> Markers | pd.DataFrame:
        sheet = self.sheet
        others = _without(self.everything, places)
        types = [*_titled(sheet, "|".join(_TYPE), self.everything), *self.texts, *others][:1]
        names = sheet.texts(types[0]) if types else np.arange(len(sheet.columns[0])).astype(str).astype(object)
        places = _without(places, types)
        self._say("a table of types by genes", f"the types in {self._named(types) if types else 'its rows'}")
        return self._matrix(pd.DataFrame(sheet.numbers(places, names).T, [sheet.titles[k] for k in places], names))

    def _matrix(self, table: pd.DataFrame) -> Markers | pd.DataFrame:
        """Return a table of genes by types as it is, or as markers if it only marks genes."""
        values = table.to_numpy()
        if np.isin(values, (-1, 0, 1)).all():
            logger.info("Its values are all 1, 0 or -1, so they mark the genes that each type has or lacks.")
            signs = pd.DataFrame(values.T, table.columns, table.index).groupby(level=0, sort=False).sum()
            return {name: [gene + "-" * (x < 0) for gene, x in row[row != 0].items()] for name, row in signs.iterrows()}
        if _is_scaled(values[np.ptp(values, axis=1) > 0]):
            raise self.sheet.error(
                "its values are scaled by gene, as z-scores, fold changes or shares of each gene's highest value are. "
                "They no longer say which genes are high in a type, and the labels would be wrong. Pass the means "
                "before scaling, or each type's best genes as markers."
            )
        return table


def _is_scaled(values: np.ndarray) -> bool:
    """Tell whether nearly all genes straddle 0, or have the same highest value or the same sum."""
    if len(values) < _FEWEST_SCALED:
        return False
    alike = [np.isclose(each, np.median(each), rtol=0.01) for each in (values.max(axis=1), values.sum(axis=1))]
    straddles = (values.min(axis=1) < 0) & (values.max(axis=1) >= 0) | (values.min() < 0) & (values.min(axis=1) == 0)
    return bool(max(np.mean(each) for each in (*alike, straddles)) > _NEARLY_ALL)
