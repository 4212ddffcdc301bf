"""What a reader has to tell the user besides the numbers."""

from dataclasses import dataclass, field


@dataclass(kw_only=True)
class Findings:
    notes: list[str] = field(default_factory=list)
    """What was understood, as phrases to show under the file's name."""
    warnings: list[str] = field(default_factory=list)
    """What is legal but suspect, or was inferred, as sentences that name the file."""
