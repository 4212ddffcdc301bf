"""The mathematics of valuation: arrays in, arrays out."""
