"""The bundled studies. Each is a folder NAME with NAME.toml, whose first line says what it shows."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..errors import InputError, nearest
from ..whole_files import write_whole

FOLDER = Path(__file__).parent


def example_files() -> dict[str, Path]:
    files = [folder / f"{folder.name}.toml" for folder in sorted(FOLDER.iterdir())]
    return {file.stem: file for file in files if file.is_file()}


def example_titles() -> dict[str, str]:
    return {name: file.read_text("utf-8").partition("\n")[0].lstrip("# ") for name, file in example_files().items()}


def copy_example(name: str, target: Path, others: Mapping[str, Sequence[Path]] | None = None) -> Path:
    """Copy an example's files into `target`, overwriting nothing. Returns the copy of its main file.

    `others` names further sets of files that can be copied, each with its main file first.
    """
    examples, others = example_files(), others or {}
    if name not in examples and name not in others:
        raise InputError(f"there is no example '{name}'{nearest(name, [*examples, *others])}")
    main = others[name][0] if name in others else examples[name]
    files = others.get(name) or sorted(main.parent.rglob("*"))
    copies = {file: target / file.relative_to(main.parent) for file in files if file.is_file()}
    if taken := [
        f"{copy}: exists already; choose another folder with --to" for copy in copies.values() if os.path.lexists(copy)
    ]:
        raise InputError(*taken)
    try:
        for copy in copies.values():
            copy.parent.mkdir(parents=True, exist_ok=True)
        write_whole([(copy, file.read_bytes()) for file, copy in copies.items()])
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}") from None
    return copies[main]
