"""Flows and models that the distribution tests share."""

import numpy as np

from pipelines.readers.tables import load_soa_table
from valuation.interest import OrnsteinUhlenbeck

PARKERS_MODEL = OrnsteinUhlenbeck(mean=0.06, initial=0.1, mean_reversion=0.1, sigma=0.01)


def death_probabilities(table, age):
    """Of dying in each future year; the last age's rate is taken as 1."""
    rates = np.append(table.rates(age, select=False)[:-1], 1)
    return rates * np.cumprod([1, *(1 - rates[:-1])])


def parkers_assurance(term, age=30):
    """The times and expected claims of a term assurance of 1, on Canada 1980-82 males."""
    return np.arange(1.0, term + 1), death_probabilities(load_soa_table(528), age)[:term]


def quasi_random_values(flows, mean, covariance):
    """Σ flows·exp(−y) at 2^16 Sobol points of a normal y, with its main directions first."""
    from scipy.stats import norm, qmc

    root = np.linalg.cholesky(covariance)
    root = root @ np.linalg.svd(np.abs(flows)[:, None] * root)[2].T
    normals = norm.ppf(qmc.Sobol(len(flows), seed=1).random(2**16) + 2.0**-31)
    return np.exp(-mean - normals @ root.T) @ flows
