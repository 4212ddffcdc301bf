"""What a column's values say about a format that can be read two ways. Evidence from its parts adds up."""

from collections import Counter
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

_STRAYS = 0.1


@dataclass(frozen=True)
class Evidence:
    votes: Counter[str] = field(default_factory=Counter)
    """For each reading, the number of values that only it fits."""
    examples: dict[str, str] = field(default_factory=dict)
    doubtful: str | None = None
    """A value that both readings fit, with different results."""

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            self.votes + other.votes, other.examples | self.examples, self.doubtful or other.doubtful
        )

    @property
    def leader(self) -> str | None:
        return max(sorted(self.votes, reverse=True), key=self.votes.__getitem__, default=None)

    @property
    def verdict(self) -> str | None:
        """The reading that the values prove. A few strays are bad values; more are a mix, which proves nothing."""
        leader = self.leader
        return leader if leader and self.votes[leader] >= (1 - _STRAYS) * self.votes.total() else None


def weigh(text: pa.Array, fits: dict[str, pa.Array]) -> Evidence:
    """The evidence in `text`, given the values that each of two readings fits."""
    (first, fits_first), (second, fits_second) = fits.items()
    proofs = {
        first: text.filter(pc.and_not(fits_first, fits_second)),
        second: text.filter(pc.and_not(fits_second, fits_first)),
    }
    both = text.filter(pc.and_(fits_first, fits_second))
    return Evidence(
        Counter({reading: len(values) for reading, values in proofs.items() if len(values)}),
        {reading: values[0].as_py() for reading, values in proofs.items() if len(values)},
        both[0].as_py() if len(both) else None,
    )
