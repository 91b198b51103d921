"""The quadratures of oscillators, and their state."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ottojax.arguments.checks import as_real, is_traced, whole_number
from ottojax.arguments.forms import MIXED, Form, symplectic
from ottojax.compiler.promotion import with_standard_promotion

MAX_MODES = 500  # a steady state then takes up to half a minute


def quadratures(modes: int) -> tuple[tuple[Form, ...], tuple[Form, ...]]:
    """The positions and the momenta of so many oscillators, with [q, p] = i.

    A Hamiltonian of second degree in them, and couplings of first degree, go wherever matrices do. The
    machine is then solved with all its levels.

    Examples:
        >>> (q,), (p,) = machines.quadratures(1)
        >>> bath = machines.Bath("bath", 1.0, q, 0.1)
        >>> state = machines.steady_state(p @ p / 2 + 2 * q @ q - q, [bath]).state
        >>> print(state.means.round(4) + 0, state.covariance.diagonal().round(4))
        [0.25 0.  ] [0.3283 1.313 ]
    """
    if whole_number("modes", modes, 1) > MAX_MODES:
        raise ValueError(f"modes = {modes}, but the limit is {MAX_MODES}")
    each = [Form.of(np.ones(1), np.array([[0, k + 1]]), int(modes)) for k in range(2 * modes)]
    return tuple(each[:modes]), tuple(each[modes:])


class GaussianState(NamedTuple):
    """The state of oscillators, in the order q₁, …, q_N, p₁, …, p_N.

    Attributes:
        means: ⟨r⟩.
        covariance: ⟨r_i r_j + r_j r_i⟩/2 − ⟨r_i⟩⟨r_j⟩. The ground state of (q² + p²)/2 has half the identity.
    """

    means: Float[Array, "*grid quadratures"]
    covariance: Float[Array, "*grid quadratures quadratures"]

    @with_standard_promotion
    def expect(self, form: Form) -> Inexact[Array, "*grid"]:
        """The mean of an operator, such as the energy.

        It is real for a Hermitian form. If the form is traced and has complex coefficients, as
        `w * a.dag() @ a` has under `jax.grad`, that cannot be seen, so take `.real`.

        Examples:
            >>> (q,), (p,) = machines.quadratures(1)
            >>> print(machines.GaussianState([1.0, 0.0], np.eye(2) / 2).expect(q @ q + p @ p))
            2.0
        """
        means, covariance = (x if isinstance(x, Array) else np.asarray(x) for x in self)
        if not isinstance(form, Form) or 2 * form.modes != means.shape[-1]:
            raise ValueError(f"expect takes a form of the state's own {means.shape[-1] // 2} modes")
        (i, j), library = form.factors.T, jnp if isinstance(means, Array) else np
        z = library.concatenate([library.ones_like(means[..., :1]), means], axis=-1)
        terms = z[..., i] * z[..., j] + library.where(i > 0, covariance[..., i - 1, j - 1], 0)
        omega = symplectic(form.modes)[i, j]
        total = library.tensordot(terms, form.coefficients, 1)
        constant = 0.5j * (omega * form.coefficients).sum()
        if not omega.any() or _is_real(form):
            return total.real + constant.real if omega.any() else total
        return total + constant


def _is_real(form: Form) -> bool:
    """Whether its mean is, as far as can be seen."""
    if is_traced(form):
        return not np.iscomplexobj(form.coefficients) and not symplectic(form.modes)[*form.factors.T].sum()
    matrix = np.asarray(form.matrix())
    return bool(abs(matrix.imag).max() <= 8 * np.finfo(matrix.dtype).eps * abs(matrix).max())


@with_standard_promotion
def lowest_occupation(covariance: Float[Array, "*grid quadratures quadratures"]) -> Float[Array, "*grid"]:
    """The smallest symplectic eigenvalue, less 1/2. It is negative if the uncertainty relation fails.

    With σ = LLᵀ, the eigenvalues of iLᵀΩL are the symplectic ones and their negatives.
    """
    library = jnp if is_traced(covariance) else np
    is_known = library.isfinite(covariance).all(axis=(-2, -1))
    covariance = library.where(is_known[..., None, None], covariance, 0)
    # To unit variances first, or a squeezed state would lose its small ones.
    widths = library.sqrt(abs(library.diagonal(covariance, axis1=-2, axis2=-1)))
    widths = library.where(widths > 0, widths, 1)
    values, vectors = library.linalg.eigh(covariance / (widths[..., :, None] * widths[..., None, :]))
    root = widths[..., :, None] * vectors * library.sqrt(library.maximum(values, 0))[..., None, :]
    modes = covariance.shape[-1] // 2
    half = root[..., :modes, :].mT @ root[..., modes:, :]
    lowest = library.linalg.eigvalsh(1j * (half - half.mT))[..., modes] - 0.5
    return library.where(is_known, lowest, np.nan)[()]


def require_gaussian(initial: object, modes: int, dtype: np.dtype) -> GaussianState:
    """Means and a covariance matrix. Raises ValueError if they are no state, or gives NaN if traced."""
    size = 2 * modes
    wanted = f"initial must be a pair of {size} means and a {size} x {size} covariance matrix"
    if not isinstance(initial, list | tuple) or len(initial) != 2:
        raise ValueError(f"{wanted}, such as an earlier state: {MIXED}")
    means, covariance = as_real("the means", initial[0]), as_real("the covariance", initial[1])
    if (means.shape, covariance.shape) != ((size,), (size, size)):
        raise ValueError(f"{wanted}, but has the shapes {means.shape} and {covariance.shape}")
    # A state often comes from another solver, so half of the digits of the coarser precision may be wrong.
    tolerance = max(math.sqrt(np.finfo(x).eps) for x in (dtype, np.result_type(covariance.dtype, np.float32)))
    state = GaussianState._make([means.astype(dtype), ((covariance + covariance.T) / 2).astype(dtype)])
    fixed = cast(
        Array, jax.lax.stop_gradient(covariance) if is_traced(covariance) else np.asarray(covariance)
    )
    faults = {
        "is not symmetric": (fixed - fixed.T).max() / (fixed.max() + np.finfo(dtype).tiny),
        "has a negative variance": -fixed.diagonal().min(),
        "breaks the uncertainty relation": -lowest_occupation((fixed + fixed.T) / 2),
    }
    if is_traced(covariance):
        spoil = jnp.where(jnp.stack(list(faults.values())).max() <= tolerance, 1, jnp.nan).astype(dtype)
        return state._replace(covariance=state.covariance * spoil)
    for fault, amount in faults.items():
        if amount > tolerance:
            raise ValueError(f"the initial covariance {fault}: it is off by {amount:.3g}")
    return state
