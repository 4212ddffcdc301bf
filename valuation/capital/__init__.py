"""The standard formula's life capital in every future year, and the risk margin."""
