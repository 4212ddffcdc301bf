"""What a column's values say about a format that can be read two ways. Evidence from its parts adds up."""

from collections import Counter
from dataclasses import dataclass, field

_AGREEMENT = 0.9
_PROOF = 0.05


@dataclass(frozen=True)
class Evidence:
    votes: Counter[str] = field(default_factory=Counter)
    """For each reading, the number of values that only it fits."""
    doubts: int = 0
    """The number of values that both readings fit, with different results."""
    examples: dict[str, str] = field(default_factory=dict)
    """The first value of each reading, and under "" the first doubtful one."""

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(self.votes + other.votes, self.doubts + other.doubts, other.examples | self.examples)

    @property
    def leader(self) -> str | None:
        return max(sorted(self.votes, reverse=True), key=self.votes.__getitem__, default=None)

    @property
    def verdict(self) -> str | None:
        """The reading that the values prove.

        A few strays are bad values, but more are a mix, which proves nothing. Nor does a rare value
        decide for very many doubtful ones: it may be a slip.
        """
        most = max(self.votes.values(), default=0)
        return self.leader if most >= max(_AGREEMENT * self.votes.total(), _PROOF * self.doubts) else None
