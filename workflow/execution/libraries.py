"""Loading the numerical libraries in the order that is quickest."""

import sys
from importlib import import_module


def load_scipy_unseen_by_pyomo() -> None:
    """Pyomo answers an import of SciPy by loading scipy.stats, which would take a third of the start-up."""
    import_module("pyomo.common.dependencies")
    finders = sys.meta_path
    sys.meta_path = [finder for finder in finders if not type(finder).__module__.startswith("pyomo.")]
    import_module("scipy")
    sys.meta_path = finders
