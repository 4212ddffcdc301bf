"""Which currencies the rows that are valued say that they are in."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.inputs.run import Run
from pipelines.readers.policies import PolicyBatch
from pipelines.readers.policies.recipe import KEEP
from pipelines.readers.policies.vocabulary import CURRENCIES
from pipelines.readers.tabular.cells import heading_key
from pipelines.readers.tabular.columns import distinct_texts
from valuation.arrays import Flags

_SAMPLE_ROWS = 100


def currencies_in(batch: PolicyBatch, valued: Flags, run: Run) -> set[tuple[str, str]]:
    """Each column, and each currency sign or code that it holds."""
    found = {
        (name, sign)
        for name, signs in batch.currencies.items()
        for sign in pc.unique(signs.filter(valued)).to_pylist()
        if sign
    }
    for name, column in _columns_that_only_choose(batch, run):
        sample = column.take(np.arange(0, len(column), 1 + len(column) // _SAMPLE_ROWS))
        if _codes(sample):
            found |= {(name, code) for code in _codes(column.filter(valued))}
    return found


def _columns_that_only_choose(batch: PolicyBatch, run: Run) -> Iterator[tuple[str, pa.Array]]:
    """Rows, tables or groups. A formula that reads a currency may convert it, and an unused one has its own warning."""
    converted = {name for output, names in batch.reads.items() if output != KEEP for name in names}
    converted = set(map(heading_key, (*converted, *run.formula_columns)))
    columns = {name: batch.written[name] for name in batch.reads.get(KEEP, ())}
    columns |= {
        str(name): pa.array(column)
        for name, column in batch.frame.items()
        if isinstance(column.dtype, pd.CategoricalDtype) and name != "product"
    }
    return ((name, column) for name, column in columns.items() if heading_key(name) not in converted)


def _codes(column: pa.Array) -> set[str]:
    """Empty, unless at least half of the column's distinct values are codes of currencies."""
    texts, indices = distinct_texts(column)
    held = {
        text.strip().upper()
        for text in texts.filter(np.bincount(indices, minlength=len(texts)) > 0).to_pylist()
    } - {""}
    return held if 2 * sum(text.lower() in CURRENCIES for text in held) >= len(held) else set()
