"""Bringing each policy's rows together, through files, so that no process holds a whole book."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.ipc

from pipelines.readers.policies.ids import hash_ids
from pipelines.runtime.publishing.folder import SCRATCH
from pipelines.runtime.storage import Folder

BUCKET_ROWS = 200_000


def bucket_count(*rows: int) -> int:
    """It depends on the inputs' sizes alone, so that no figure depends on workers or partitions."""
    return 1 + max(rows) // BUCKET_ROWS


@dataclass(frozen=True)
class Shuffle:
    """One input: a file for each of its partitions, with a block in it for each bucket of ids."""

    draft: Folder
    name: str
    partitions: int
    buckets: int

    def write(self, partition: int, frame: pd.DataFrame) -> None:
        self.draft.write(*self.part(partition, frame))

    def part(self, partition: int, frame: pd.DataFrame) -> tuple[str, pa.Buffer]:
        """The name and contents of a partition's file."""
        table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
        codes = pa.dictionary(pa.int32(), pa.large_string())
        schema = pa.schema(
            [f.with_type(codes) if pa.types.is_dictionary(f.type) else f for f in table.schema]
        )
        rows = pa.RecordBatch.from_arrays(
            [c.combine_chunks() for c in table.cast(schema).columns], schema=schema
        )
        hashes = hash_ids(rows["policy_id"].fill_null("")) >> np.uint64(32)
        bucket = (hashes % np.uint64(self.buckets)).astype(np.int64)
        rows = rows.take(np.argsort(bucket, kind="stable"))
        file = pa.BufferOutputStream()
        with pa.ipc.new_file(file, schema) as writer:
            for start, stop in pairwise([0, *np.cumsum(np.bincount(bucket, minlength=self.buckets))]):
                writer.write_batch(rows[start:stop])
        return self._file(partition), file.getvalue()

    def read(self, bucket: int) -> pd.DataFrame:
        """The bucket's rows, in the order of the input."""
        blocks = []
        for partition in range(self.partitions):
            with self.draft.open(self._file(partition)) as file:
                options = pa.ipc.IpcReadOptions(use_threads=False)
                blocks.append(pa.ipc.open_file(file, options=options).get_batch(bucket))
        return pa.Table.from_batches(blocks).unify_dictionaries().to_pandas(use_threads=False)

    def _file(self, partition: int) -> str:
        return f"{SCRATCH}/{self.name}-{partition}.arrow"
