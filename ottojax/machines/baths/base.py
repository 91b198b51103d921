"""What every kind of bath provides."""

from typing import ClassVar

from ottojax.arguments.checks import UP_TO_INFINITY
from ottojax.machines.fields import Described, StatedDims, scalar
from ottojax.machines.shapes import Number, Operator


class AbstractBath(Described):
    """A kind of bath: a frozen dataclass with the fields `name`, `beta` and `hamiltonian`, as in `Bath`."""

    operators: ClassVar[tuple[str, ...]] = ()

    name: str
    beta: Number
    hamiltonian: Operator | None

    def __post_init__(self, _dims: StatedDims) -> None:
        if not isinstance(self.name, str):
            raise ValueError(f"a bath's name must be text, not {self.name!r}")
        vars(self).update(beta=scalar(self.called("beta"), self.beta, UP_TO_INFINITY))
        self._read_operators(_dims, **{field: self.called(field) for field in self.operator_fields()})

    def operator_fields(self) -> tuple[str, ...]:
        """The fields that hold a matrix or a function of time."""
        return self.operators if self.hamiltonian is None else (*self.operators, "hamiltonian")

    def called(self, field: str) -> str:
        """A field's name in a message."""
        return f"{field if field == 'beta' else 'the ' + field} of bath {self.name!r}"
