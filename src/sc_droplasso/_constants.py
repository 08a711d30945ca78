"""Every hand-set number that decides a label, a confidence or a flag, each with its reason.

The weights of the decision rule are not here, because `benchmarks/rule.py` fits them, at error rates that it states.
Limits on time and memory, guards against division by zero, and the tests that tell what kind of values a matrix holds
stand beside their code.
"""

# ---- Class profiles

# Cells are compared with the profiles on this many genes. Further genes add more noise than signal.
N_COMPARED_GENES = 2000
# Every gene is taken to be at least this noisy, as a share of a marker's variance. A gene that happens to be constant
# in one study is not so in another.
NOISE_FLOOR = 0.5
# So many directions of variation within a class count for less. Depth, cell cycle and stress are among the first.
N_FACTORS = 20
# A direction needs this many cells. With fewer, it would describe those very cells.
CELLS_PER_DIRECTION = 4
# The share of a gene's noise that is its own, and that no factor explains. It limits how far a factor is discounted.
OWN_NOISE = 0.5
# Before the logarithm, a cell's typical detected gene is scaled to this count, so that depth and units do not matter.
TYPICAL_COUNT = 2.0
# On the logarithmic scale, a gene that all classes express is discounted with this power of its level. Another lab's
# gain on such a gene outweighs the difference between the classes.
LEVEL_DISCOUNT = 0.25
# A class of one cell keeps at most this many of its own genes, so that a model file does not reveal that cell.
GENES_OF_ONE_CELL = 50

# ---- Merging studies

# A profile of this many cells has half the weight of an exact one: its mean strays about as much as studies differ.
HALF_WEIGHT_CELLS = 10
# Classes are compared on the genes that this share of the profiles have measured, so a tiny study vetoes none.
NEARLY_ALL_PROFILES = 0.95
# A class needs markers among the compared genes. If most of its best few are missing there, they are added.
MARKERS_PER_CLASS = 10

# ---- Tables and lists of markers

# A table's ranks are turned into the counts of a typical droplet. Those are about log-normal over the genes, with this
# median and this standard deviation of the logarithm.
MEDIAN_COUNT = 0.05
LOG_COUNT_SPREAD = 2.0
# Of a ranking of genes, this many of the best are a type's markers. Further ones are mostly shared with its relatives.
BEST_MARKERS = 50
# A correlation with a list, times the root of the number of genes detected, is multiplied by this to give the first
# logits. They only seed the mixture of the query's clusters, and labels change little between half and twice this.
LIST_SHARPNESS = 5.0
# What a type's cells show of the listed genes weighs this much beside its list. The list still names the cells.
LEARNT_WEIGHT = 2.0

# ---- The signature and its calibration

# With less than this share of its weight in a query, a signature is not scaled up further, and cannot label by itself.
LEAST_COVERAGE = 0.1
# A cell without any gene of the signature is still labelled if at least this share of its class would look the same.
OFTEN_EMPTY = 0.1
# Markers are weaker on another platform, so the calibration also sees each cell with this share of their effect.
# Otherwise it learns how high a score must be, and gives other labs' cells to the vaguest class.
WEAKENED_EFFECT = 0.5
# Those copies weigh this much beside the cells at one depth, so that the real cells still decide.
WEAKENED_WEIGHT = 0.3
# The ridge on the stacker, in cells for each class. It has a weight for every pair of classes, and would overfit.
STACKER_RIDGE = 0.1
# The calibration weighs cells by this power of their class's rarity: halfway between accuracy (0) and recall (1).
CLASS_BALANCE = 0.5

# ---- The signs that the decision rule reads

# A share or a correlation below this is noise. It is added before any logarithm or ratio of one is taken.
NEGLIGIBLE_SHARE = 0.05
# Another platform may double a gene's root count. Only what exceeds every class by more is unexplained.
PLATFORM_GAIN = 2.0

# ---- Adapting to a query

# The principal components of the query. This is the usual number for clustering one tissue.
N_COMPONENTS = 30
# A cell's signs are averaged over this many neighbours, as in scanpy's graph, so that a small cluster keeps to itself.
N_NEIGHBOURS = 15
# That average is repeated this often, which spreads it over a cluster without a search for more neighbours.
N_AVERAGINGS = 5
# A platform lowers the signs of all cells alike, so they are set against this share of the query's best cells.
# It is small, because most cells of a query may be of types that the reference lacks.
BEST_SHARE = 0.15
# In the mixture, each class's mean is pulled to the centre by this many cells, so that a stray cell founds no class.
PRIOR_CELLS = 2.0
# Fewer cells than this say nothing of a query as a whole, so each is judged by itself.
FEWEST_QUERY_CELLS = 10
