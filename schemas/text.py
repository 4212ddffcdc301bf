"""The type of a column of text."""

import numpy as np
import pandas as pd

TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
"""Use this, never "str": before pandas 3, and under its option `future.infer_string`, that makes a blank "nan"."""
