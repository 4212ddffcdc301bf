"""Internal. Mortality tables, other decrements and improvement scales, from XTbML, text files and workbooks."""

from pipelines.readers.tables.building import ScaleReading, TableReading
from pipelines.readers.tables.loading import load_scale, load_soa_table, load_table, read_scale, read_table
from pipelines.readers.tables.soa import soa_bytes, soa_number

__all__ = [
    "ScaleReading",
    "TableReading",
    "load_scale",
    "load_soa_table",
    "load_table",
    "read_scale",
    "read_table",
    "soa_bytes",
    "soa_number",
]
