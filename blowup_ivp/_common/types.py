"""The type aliases and keyword dictionaries in the signatures of the public functions and results."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol, SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.integrate import OdeSolver
from typing_extensions import TypedDict, TypeVar

# The arrays of a result. `Scalar` is the type of the components of the state.
Scalar = TypeVar("Scalar", np.float64, np.complex128, covariant=True, default=np.float64)
Reals: TypeAlias = np.ndarray[tuple[int], np.dtype[np.float64]]
Vector: TypeAlias = np.ndarray[tuple[int], np.dtype[Scalar]]
Matrix: TypeAlias = np.ndarray[tuple[int, int], np.dtype[Scalar]]

# The numbers and arrays that a caller may pass.
Real: TypeAlias = float | np.floating[Any] | np.integer[Any]
Whole: TypeAlias = int | np.integer[Any]
# The two kinds of array are named apart. From a single one, mypy would infer the dtype of an inline call such as
# ``np.ones(2, np.complex128)``, and so take that array for real.
RealArray: TypeAlias = Sequence[Real] | NDArray[np.floating[Any]] | NDArray[np.integer[Any]]
RealLike: TypeAlias = Real | RealArray
ComplexLike: TypeAlias = complex | np.number[Any] | Sequence[complex | np.number[Any]] | NDArray[np.number[Any]]

if TYPE_CHECKING:

    class _NoFloat(np.floating[Any]):
        """A dtype that no array has."""

    class _NoInteger(np.integer[Any]):
        """A second such dtype, since `UnknownArray` needs two for the reason that `RealArray` does."""

else:
    _NoFloat, _NoInteger = np.floating, np.integer  # so that annotations can be evaluated

# An array matches this only if the type checker does not know its dtype, as for ``np.zeros(2, dtype=complex)``.
# An overload that takes it comes first, or such a state would be taken for real.
UnknownArray: TypeAlias = NDArray[_NoFloat] | NDArray[_NoInteger]

StepperName: TypeAlias = Literal["RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA", "RK4"]
StepperLike: TypeAlias = StepperName | type[OdeSolver]
Method: TypeAlias = Literal["nonlocal", "differential"]
GName: TypeAlias = Literal["f/y", "f/t", "t/y", "hodograph", "arc-length"]


@dataclass(frozen=True)
class ArcLength:
    """The paper's ``g = (1 + |t|**s + |f|**s) ** (1/s)``."""

    s: float


# The arguments of the user's functions are left open: `args`, `vectorized` and the state's type all change them.
Function: TypeAlias = Callable[..., object]
ScalarFunction: TypeAlias = Callable[..., SupportsFloat]
G: TypeAlias = GName | ArcLength | Function | None
Events: TypeAlias = ScalarFunction | Sequence[ScalarFunction]


class SparseMatrix(Protocol):
    """Any of SciPy's sparse matrices or arrays."""

    def tocsc(self) -> object: ...


class Options(TypedDict, total=False):
    """The keywords that `solve_blowup_ivp` hands to its stepper or its transformation."""

    rtol: RealLike
    atol: RealLike
    first_step: Real | None
    max_step: Real
    min_step: Real
    jac: Function | ArrayLike | SparseMatrix | None
    jac_sparsity: ArrayLike | SparseMatrix | None
    lband: int | None
    uband: int | None
    step: Real
    dfdx: Function | None
    component: int
    check: bool


class Keywords(Options, total=False):
    """All the keywords that follow `g`."""

    solver: StepperLike | None
    t_eval: RealArray | None
    dense_output: bool
    events: Events | None
    vectorized: bool
    args: Iterable[object] | None
    max_nfev: Real | None
    progress: bool
    gradient: bool


class BatchKeywords(Options, total=False):
    """The keywords of `solve_blowup_batch` that follow `params`."""

    args: Iterable[object] | None
    vectorized: bool
    workers: int | Callable[..., Iterable[object]]
    progress: bool
    chunk_size: int | None
    method: Method | StepperLike
    g: G
    solver: StepperLike | None
    t_eval: RealArray | None
    events: Events | None
    max_nfev: Real | None
