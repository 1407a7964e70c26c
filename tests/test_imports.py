"""import-linter holds the layers. This holds the files within them."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from support import ROOT


def test_no_files_import_each_other_even_inside_functions():
    files = [file for top in ("cases", "solvers", "workflow") for file in (ROOT / top).rglob("*.py")]
    modules = {".".join(("gridworth", *file.relative_to(ROOT).with_suffix("").parts)): file for file in files}
    known = {name.removesuffix(".__init__") for name in modules}
    imports = {name: set() for name in known}
    for name, file in modules.items():
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                targets = {f"{base}.{each.name}" if f"{base}.{each.name}" in known else base for each in node.names}
                imports[name.removesuffix(".__init__")] |= targets & known
    assert sum(map(len, imports.values())) > len(known)
    assert len(list(TopologicalSorter(imports).static_order())) == len(known)
