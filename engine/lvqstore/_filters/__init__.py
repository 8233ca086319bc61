"""Filters: the dialect and its operators, the tree, the columns, the matching slots."""

from lvqstore._filters._column_cache import MAX_COLUMNS, Columns, MissingColumn
from lvqstore._filters._dialect import Filter
from lvqstore._filters._matching import Selection, count_of
from lvqstore._filters._posting_lists import Slots
from lvqstore._filters._range_keys import Mask
from lvqstore._filters._tree import Field, Node, fields_of, functions_in
from lvqstore._filters._verdicts import Verdicts

__all__ = [
    "MAX_COLUMNS",
    "Columns",
    "Field",
    "Filter",
    "Mask",
    "MissingColumn",
    "Node",
    "Selection",
    "Slots",
    "Verdicts",
    "count_of",
    "fields_of",
    "functions_in",
]
