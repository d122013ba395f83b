"""The sizes past which gpanel refuses a design, before asking for the memory, and the pieces that it works in."""

from gpanel.exceptions import DataError

MAX_GROUPS = 100
MAX_COLUMNS = 500
MAX_COEFFICIENTS = 5_000
MAX_CELLS = 500_000_000  # in any one array: 4 GB of doubles
MAX_WORKING_CELLS = 50_000_000  # in an array of which the computation holds several copies
MAX_UNIT_MATRICES = 8_000_000  # units × slopes², of which the mixture holds some fifty arrays
MAX_UNDETERMINED = 10_000_000  # time effects that a group has no row for, times periods
MAX_TWO_WAY = 10_000  # connected effects in one factorisation, such as the periods of an unbalanced two-way model
MAX_CORRELATED = 10  # slopes up to which the mixture tries a full Σ, whose derivatives take p⁴/4 numbers a unit
MAX_MIXTURE_LEVELS = 3_000  # absorbed levels, each of which is a parameter of the mixture's likelihood

_SMALL_MATRIX = 20  # rows and columns
_CHUNK_NUMBERS = 2**17  # about as many as stay in the processor's cache
_LEAST_CHUNK = 256  # items, so that a matrix product over them is efficient
_MOST_CHUNK_NUMBERS = 2**22  # unless so many items would be large themselves


def chunks(count: int, numbers_each: int) -> list[slice]:
    """Cut ``count`` items into runs whose working arrays stay small."""
    numbers_each = max(numbers_each, 1)
    step = max(_CHUNK_NUMBERS // numbers_each, min(_LEAST_CHUNK, _MOST_CHUNK_NUMBERS // numbers_each), 1)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def check_limit(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse ``size`` if it is past ``limit``."""
    if size > limit:
        raise DataError(f"{what} is {size:,}, past gpanel's limit of {limit:,}. {remedy}")


def check_unit_matrices(n_units: int, n_terms: int, limit: int = MAX_UNIT_MATRICES) -> None:
    """For a computation that holds several square matrices for each unit. Small ones take no more than its rows do."""
    if n_terms > _SMALL_MATRIX:
        check_limit(n_units * n_terms**2, limit, "Units × terms²", "Let fewer terms differ between groups.")
