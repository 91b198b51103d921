"""The rule of a `custom_jvp`, as a jaxpr.

JAX traces a rule only when a derivative is first taken, and then keeps the trace. Tracing it at once fixes
the values that it captures, and shows what it computes.

This reads the layout of a `custom_jvp_call` in JAX 0.10 to 0.12. Where that fails the answer is None, and a
program with the rule is compiled again.
"""

from jax.extend import core
from jaxtyping import ArrayLike

from ottojax.compiler.internals.jaxprs import copied, copy_literals
from ottojax.compiler.tracing import is_traced

RULE = "jvp_jaxpr_fun"  # the parameter of a `custom_jvp_call` that traces its rule


Rule = tuple[core.ClosedJaxpr, list[bool]]  # with the tangents that it declares zero


def traced_for_all(step: core.JaxprEqn) -> Rule | None:
    """The rule of a `custom_jvp_call` where all its inputs vary, or None if that cannot be traced."""
    found = _traced(step)
    return None if found is None else (core.ClosedJaxpr(*found[:2]), found[2])


def traced(step: core.JaxprEqn, is_ours: bool) -> Rule | None:
    """The same, if that one trace shows all that the rule does.

    The arrays of a call that `is_ours` are replaced by copies. One within a `jit` is shared with others.
    """
    if step.params["symbolic_zeros"] and len(step.invars) - step.params["num_consts"] > 1:
        return None  # it may do something else for each choice of the inputs that vary
    if is_ours and (found := _traced(step)) is not None:
        jaxpr, captured, _ = found
        captured[:] = map(copied, captured)
        copy_literals(jaxpr)
    return traced_for_all(step)


def _traced(step: core.JaxprEqn) -> tuple[core.Jaxpr, list[ArrayLike], list[bool]] | None:
    inputs = len(step.invars) - step.params["num_consts"]
    try:
        jaxpr, captured, zeros = step.params[RULE].call_wrapped(*[False] * inputs)
    except Exception:  # a rule may raise, and that matters only to someone who takes the derivative
        return None
    return None if is_traced(captured) or not isinstance(captured, list) else (jaxpr, captured, zeros)
