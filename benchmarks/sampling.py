"""The sampled estimator beside permutation sampling, over 200 seeds, on stored exact games."""

import tempfile

import timing  # noqa: F401 (it puts the tests on the path)

# isort: split
from stored_games import STUDIES, record, stored_game

if __name__ == "__main__":
    for name in STUDIES:
        with tempfile.TemporaryDirectory() as out:
            results = stored_game(name, out).load()
        for budget in (8 * results.sizes["player"], 200, 600):
            coverage, ratio = record(results, budget)
            game = f"{name}, {results.sizes['player']} players"
            print(f"{game}, budget {budget}: coverage {coverage:.1%}, error ratio {ratio:.2f}")
