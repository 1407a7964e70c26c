"""One element's Pyomo model, translated to CasADi functions with their exact derivatives.

An element is a small Pyomo model of one bus, branch or device. In it,

- a `Var` is a port, which a `Program` connects to one of its columns;
- a `Param` is a number that differs from one element to the next;
- a `Constraint` is a row of the element's own;
- an `Expression` is a term added to another element's row, as a branch's flow is to its bus's balance;
- an `Objective` is a term of the cost.

It is translated once, and then mapped over all elements and states. So compiling does not grow with the network.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from numbers import Real
from typing import Any, TypeAlias

import casadi
import numpy as np

from ...cases.arrays import Indices

Model: TypeAlias = Any
"""A Pyomo model, whose components are attributes that no type checker can know."""
Bound: TypeAlias = float | str
"""A number, or a parameter's name."""

COMPONENTS = ("Var", "Param", "Constraint", "Expression", "Objective")
OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda *terms: sum(terms),
    "prod": operator.mul,
    "mon": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "sin": casadi.sin,
    "cos": casadi.cos,
}


def _from_pyomo(name: str) -> Callable[..., Any]:
    """Pyomo loads at the first call. It brings much of SciPy along, and a driver with workers declares no element."""
    return lambda *arguments, **options: getattr(import_module("pyomo.core"), name)(*arguments, **options)


Var, Param, Constraint, Expression, Objective = map(_from_pyomo, COMPONENTS)
inequality, sin, cos = map(_from_pyomo, ("inequality", "sin", "cos"))


def declare_ports(model: Model, *names: str) -> None:
    for name in names:
        model.add_component(name, Var())


def declare_data(model: Model, *names: str) -> None:
    for name in names:
        model.add_component(name, Param(mutable=True, initialize=1.0))


@dataclass(frozen=True)
class SparseFunction:
    """A function that gives the non-zero entries of a matrix, with the row and column of each."""

    function: Any
    rows: Indices
    columns: Indices


@dataclass(frozen=True)
class Kernel:
    """The outputs are the constraints and then the contributions. Functions take (ports, data), and the Hessian
    also the outputs' multipliers and the cost's."""

    ports: tuple[str, ...]
    data: tuple[str, ...]
    constraints: dict[str, tuple[Bound, Bound]]
    contributions: tuple[str, ...]
    outputs: SparseFunction
    jacobian: SparseFunction
    cost: SparseFunction
    gradient: SparseFunction
    hessian: SparseFunction


class Element:
    """Decorates a function that fills in an element's Pyomo model."""

    def __init__(self, declare: Callable[[Model], None]) -> None:
        self.declare = declare
        self.name = f"{declare.__module__.rpartition('.')[2]}_{declare.__name__}"

    def model(self) -> Model:
        model = import_module("pyomo.core").ConcreteModel(self.name)
        self.declare(model)
        return model

    @cached_property
    def kernel(self) -> Kernel:
        model = self.model()
        ports, data, constraints, contributions, costs = (
            list(model.component_objects(getattr(import_module("pyomo.core"), name))) for name in COMPONENTS
        )
        x, p = casadi.SX.sym("x", len(ports)), casadi.SX.sym("p", len(data))
        known = {id(leaf): vector[at] for vector, leaves in ((x, ports), (p, data)) for at, leaf in enumerate(leaves)}
        bounded = {constraint.name: constraint.to_bounded_expression() for constraint in constraints}
        bodies = [body for _, body, _ in bounded.values()] + [term.expr for term in contributions]
        outputs = casadi.vertcat(casadi.SX(0, 1), *(_translate(body, known) for body in bodies))
        cost = sum((_translate(term.expr, known) for term in costs), casadi.SX(1, 1))
        multipliers, cost_weight = casadi.SX.sym("multipliers", len(bodies)), casadi.SX.sym("cost_weight")
        hessian, _ = casadi.hessian(casadi.dot(multipliers, outputs) + cost_weight * cost, x)

        def sparse(matrix: Any, *more_inputs: Any) -> SparseFunction:
            entries = casadi.vertcat(casadi.SX(0, 1), *matrix.nonzeros())
            function = casadi.Function(self.name, [x, p, *more_inputs], [entries], {"cse": True})
            return SparseFunction(function, *(np.array(at, dtype=np.int64) for at in matrix.sparsity().get_triplet()))

        return Kernel(
            ports=tuple(port.name for port in ports),
            data=tuple(parameter.name for parameter in data),
            constraints={
                name: (_bound(lower, -math.inf), _bound(upper, math.inf)) for name, (lower, _, upper) in bounded.items()
            },
            contributions=tuple(term.name for term in contributions),
            outputs=sparse(outputs),
            jacobian=sparse(casadi.jacobian(outputs, x)),
            cost=sparse(cost),
            gradient=sparse(casadi.jacobian(cost, x)),
            hessian=sparse(casadi.triu(hessian), multipliers, cost_weight),
        )


def _translate(node: Any, known: dict[int, Any]) -> Any:
    if isinstance(node, Real):
        return node
    if id(node) not in known:
        operands = [_translate(argument, known) for argument in node.args]
        known[id(node)] = operands[0] if node.is_named_expression_type() else OPERATIONS[node.getname()](*operands)
    return known[id(node)]


def _bound(bound: Any, absent: float) -> Bound:
    if bound is None:
        return absent
    return float(bound) if isinstance(bound, Real) else bound.parent_component().name
