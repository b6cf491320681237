"""True and false, as people and databases spell them."""

import pyarrow as pa
import pyarrow.compute as pc

from nnmint_dask._io.csv.cells import Cells
from nnmint_dask._io.csv.numbers import NO_VALUE

# Excel writes the words in its own language, and pandas writes 1.0 where a column has gaps.
_TRUE = pa.array(["true", "t", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai", "verdadero"])
_FALSE = pa.array(["false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "falso"])


def parse_switches(cells: Cells, name: str) -> pa.BooleanArray:
    words = pc.ascii_lower(cells.values)
    is_true = pc.is_in(words, _TRUE)
    is_switch = pc.or_(is_true, pc.is_in(words, _FALSE))
    is_empty = pc.or_(pc.is_null(words), pc.is_in(words, NO_VALUE))
    if cell := cells.first(pc.invert(pc.or_(is_switch, is_empty))):
        raise cell.fault(
            name, "is neither true nor false. Write true or false, 1 or 0, or yes or no."
        )
    return pc.if_else(is_switch, is_true, None)
