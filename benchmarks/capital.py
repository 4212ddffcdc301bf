"""Capital for every future year, with the risk margin, against the plain run on ten million policies."""

import sys
from pathlib import Path

from benchmarks import wide_book
from benchmarks.commands import ROUNDS, value
from benchmarks.measure import interleaved_costs, print_table

_CAPITAL = wide_book.FLAT + "[capital]\n"
_TREATY = '[reinsurance.surplus]\nretention = 150000\nshare = 0.8\npremium_rate = "1.1 * mortality"\n'


def main(folder: Path) -> None:
    if not (folder / "book.parquet").exists():
        wide_book.write_book(folder / "book.parquet", 10**7)
    runs = {
        "The plain run": wide_book.FLAT,
        "With capital and the risk margin": _CAPITAL,
        "With a surplus treaty too, gross and net": _CAPITAL + _TREATY,
    }
    wide_book.write_book(folder / "few.parquet", 1000)
    warm = wide_book.write_run(folder / "capital.toml", "few.parquet", _CAPITAL + _TREATY)
    interleaved_costs({"compiling": value(warm, "--direct")}, 1)
    files = {
        name: wide_book.write_run(folder / f"capital{n}.toml", "book.parquet", rest)
        for n, (name, rest) in enumerate(runs.items())
    }
    costs = interleaved_costs({name: value(file, "--direct") for name, file in files.items()}, ROUNDS)
    plain = costs["The plain run"].seconds
    print_table(
        ["Ten million policies", "Seconds", "Over the plain run", "GB in the largest process"],
        [
            [name, f"{c.seconds:.1f}", f"{c.seconds / plain:.2f}", f"{c.gigabytes:.2f}"]
            for name, c in costs.items()
        ],
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
