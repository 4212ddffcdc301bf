"""What a column's values say about a format that can be read two ways. Evidence from its parts adds up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from schemas.errors import InputError

_AGREEMENT = 0.9
_PROOF = 0.05


class UnsettledError(InputError):
    """A file can be read in more than one way. One of the `choices` for `setting` settles it."""

    def __init__(self, cause: str, setting: str, choices: Sequence[str]) -> None:
        super().__init__(cause, setting, choices)
        self.cause, self.setting, self.choices = cause, setting, choices

    def at(self, place: str) -> "UnsettledError":
        return UnsettledError(f"{place}: {self.cause}", self.setting, self.choices)

    def __str__(self) -> str:
        options = " or ".join(f'{self.setting} = "{choice}"' for choice in self.choices)
        return f"{self.cause}. Say which, with {options}."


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
