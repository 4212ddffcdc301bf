"""How far ages, terms and dates can go."""

MAX_YEARS = 150
"""The longest policy, and the highest age at issue."""
YEARS = MAX_YEARS + 2
MONTHS = 12 * YEARS
LAST_ISSUE_YEAR = 2200
