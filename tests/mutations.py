"""Seeded damage to a text file, for fuzz tests of the parsers that are our own."""

import random
import re
import time
import tracemalloc
import warnings
from collections import Counter

from gridworth.workflow import InputError

TOKEN = re.compile(r"[\w.+-]+|\S")
ODD_TOKENS = (
    *("", "0", "1", "2", "3", "4", "-1", "0.5", "1e308", "-1e308", "1e-320", "999999999", "9" * 5000),
    *("nan", "inf", "x", "Q", "END", "²", "٣", "é", "\0", "\t", "\n", "a" * 5000),
    *("'", '"', "''", ",", ",,,", ";", "/", "/*", "%", "@!", "=", ":", "(", ")", "[", "]", "(" * 500, "'a " * 500),
)
MAX_CPU_S = 2.0
MAX_BYTES = 50_000_000


def mutated(text, seed):
    """With one to three changes: a token replaced, a line dropped, doubled, moved or cut short, or the end lost."""
    chance, lines = random.Random(seed), text.split("\n")
    for _ in range(chance.choice((1, 1, 2, 3))):
        at, change = chance.randrange(len(lines)), chance.randrange(12)
        line = lines[at]
        if change == 0:
            lines = lines[:at] + lines[at + 1 :] or [""]
        elif change == 1:
            lines[at:at] = [line] * chance.choice((1, 20))
        elif change == 2:
            lines.insert(chance.randrange(len(lines)), lines.pop(at))
        elif change == 3:
            lines[at] = line[: chance.randint(0, len(line))]
        elif change == 4:
            lines[at:] = [line[: chance.randint(0, len(line))]]
        elif tokens := list(TOKEN.finditer(line)):
            start, end = chance.choice(tokens).span()
            new = chance.choice(TOKEN.findall(text) if change < 7 else ODD_TOKENS)
            lines[at] = line[:start] + new + line[end:]
    return "\n".join(lines)


def fuzz(path, text, read, seeds):
    """Writes each seed's mutation of `text` to `path`, and calls `read()`. That must return, or raise an InputError
    whose every fault names the file, without a warning and within the caps. Returns the faults of each seed."""
    faults = {}
    path.write_text(text, encoding="utf-8")
    read()  # The sample is valid, and what it imports does not count towards the caps.
    tracemalloc.start()
    try:
        for seed in seeds:
            path.write_text(mutated(text, seed), encoding="utf-8")
            tracemalloc.reset_peak()
            began_s, faults[seed] = time.process_time(), ()
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("error", RuntimeWarning)
                    read()
            except InputError as error:
                faults[seed] = error.faults
            except Exception as error:
                raise AssertionError(f"seed {seed} crashes the reader; its file is {path}") from error
            assert time.process_time() - began_s < MAX_CPU_S, f"seed {seed}"
            assert tracemalloc.get_traced_memory()[1] < MAX_BYTES, f"seed {seed}"
            assert all(path.name in fault for fault in faults[seed]), f"seed {seed}: {faults[seed]}"
    finally:
        tracemalloc.stop()
    outcomes = Counter(map(bool, faults.values()))
    assert outcomes[True] and outcomes[False], "the mutations must give both networks and refusals"
    return faults
