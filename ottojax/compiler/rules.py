"""The rule of a `custom_jvp`, as a jaxpr.

JAX traces a rule only when a derivative is first taken, and then keeps the trace. Tracing it at once fixes
the values that it captures, and shows what it computes. A rule mostly calls its own function, which has the
rule again, and so on for ever. `origin` recognises that, so that a few traces cover every order.

This reads the private layout of a rule in JAX 0.10 to 0.12. Where that fails the answer is None, and a
program with the rule is compiled again.
"""

import inspect
from collections.abc import Hashable
from dataclasses import dataclass

from jax._src.util import Unhashable
from jax.extend import core, linear_util
from jax.tree_util import PyTreeDef

from ottojax.compiler.tracing import copied, copy_literals, is_traced

RULE = "jvp_jaxpr_fun"  # the parameter of a `custom_jvp_call` that traces its rule


@dataclass(frozen=True, eq=False)
class Same:
    """Equal for the very same object only. It keeps the object alive, so that no other can take its id."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def traced(step: core.JaxprEqn) -> tuple[core.ClosedJaxpr, list[bool]] | None:
    """The rule of a `custom_jvp_call`, and which tangents it declares zero. None if no one trace shows it."""
    inputs = len(step.invars) - step.params["num_consts"]
    if step.params["symbolic_zeros"] and inputs > 1:
        return None  # it may do something else for each choice of the inputs that vary
    try:
        jaxpr, captured, zeros = step.params[RULE].call_wrapped(*[False] * inputs)
    except Exception:  # a rule may raise, and that matters only to someone who takes the derivative
        return None
    if is_traced(captured) or not isinstance(captured, list):
        return None
    captured[:] = map(copied, captured)  # in the list that JAX keeps
    copy_literals(jaxpr)
    return core.ClosedJaxpr(jaxpr, captured), zeros


def origin(step: core.JaxprEqn) -> Hashable | None:
    """Equal for two calls with one Python function as their rule, the same static arguments and types."""
    try:
        rule = _captured(_captured(step.params[RULE].f, "fn"), "jvp")
        function: object = rule.f
        if getattr(function, "__qualname__", "") == "lift_jvp.<locals>.jvp":  # a jaxpr that is traced again
            function = (_captured(function, "jvp_jaxpr_fun"), _captured(function, "num_consts"))
        # The last argument of `_flatten_jvp` only serves to check the rule's result.
        wrappers = [
            (wrapper, arguments[:-1] if wrapper.__name__ == "_flatten_jvp" else arguments)
            for wrapper, arguments in rule.transforms
        ]
        types = tuple(atom.aval for atom in (*step.invars, *step.outvars))
        settings = rule.params, step.params["num_consts"], step.params["symbolic_zeros"]
        return _comparable((function, wrappers, settings)), types
    except (AttributeError, TypeError, ValueError):
        return None


def _captured(function: object, name: str) -> linear_util.WrappedFun:
    if not inspect.isfunction(function) or function.__closure__ is None:
        raise TypeError("not a closure")
    return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents


def _comparable(value: object) -> Hashable:
    if isinstance(value, Unhashable):
        return _comparable(value.val)
    if isinstance(value, tuple | list):
        return type(value), *map(_comparable, value)
    if isinstance(value, int | float | complex | str):
        return type(value).__name__, repr(value)  # 0.0 == -0.0, and 1 == True
    if isinstance(value, core.TraceTag):
        return None  # each `vmap` makes a new one
    if isinstance(value, PyTreeDef) or type(value).__name__ == "AxisData":
        return value
    return Same(value)
