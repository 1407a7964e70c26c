"""Which PSS/E RAW files are read, and how well each balances at the voltages that it stores.

    python benchmarks/raw_balance.py [FILE...]

Loads follow their voltage, and what a file does not store is left free. Without arguments it takes the public files of
the reference data. Of those, ieee39 stores its voltages without four of its machines, and the two RTS files those of
another dispatch.
"""

import sys
from pathlib import Path

from timing import SHARED

# isort: split
from gridworth.workflow import InputError

from stored_balance import stored_balance

if __name__ == "__main__":
    paths = [*map(Path, sys.argv[1:])] or sorted((SHARED / "data/psse").glob("*/*.[rR][aA][wW]"))
    read_count = 0
    print("| File | Buses | Worst MW | At bus | Worst MVAr | At bus | Not modelled |\n|---|---|---|---|---|---|---|")
    for path in paths:
        try:
            network, names, mismatch_mva = stored_balance(path)
        except InputError as error:
            print(f"| {path.name} | Refused, {error.faults[0].removeprefix(f'{path}, ')} |")
            continue
        read_count += 1
        worst = " | ".join(
            f"{each.max():.2f} | {names[each.argmax()]}" for each in (abs(mismatch_mva.real), abs(mismatch_mva.imag))
        )
        left_out = ", ".join(dict.fromkeys(name for name, _ in network.unmodelled))
        print(f"| {path.name} | {len(network.buses):,} | {worst} | {left_out} |")
    print(f"{read_count} of {len(paths)} files are read.")
