"""What a valued policy's results must be. A breach here is our fault, not the input's, and fails the run."""

import numpy as np
import pandas as pd
import pandera.pandas as pa

PRICING_COLUMNS = ("net_premium", "office_premium", "net_reserve")


def results_schema() -> pa.DataFrameSchema:
    def figure(least: float = -np.inf, *, required: bool = True) -> pa.Column:
        def holds(column: pd.Series) -> bool:
            values = column.to_numpy()
            return bool(np.isfinite(values).all() and values.min(initial=0) >= least)

        return pa.Column(
            float, pa.Check(holds, error=f"finite, at least {least}", ignore_na=False), required=required
        )

    # A policy that is not linear in its premium has no net or office premium.
    priced = pa.Check(lambda column: not np.isinf(column.to_numpy()).any(), error="finite or blank")
    return pa.DataFrameSchema(
        {name: figure() for name in ("pv_benefits", "pv_expenses", "pv_premiums")}
        | {"reserve": figure(), "floored_reserve": figure(required=False)}
        | {"reinsurance_asset": figure(required=False)}
        | {"unit_reserve": figure(required=False), "non_unit_reserve": figure(0, required=False)}
        | {
            name: figure(required=False)
            for name in ("market_value", "time_value", "time_value_standard_error")
        }
        | {name: pa.Column(float, priced, nullable=True, required=False) for name in PRICING_COLUMNS}
    )
