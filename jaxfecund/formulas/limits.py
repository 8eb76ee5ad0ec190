"""How large a formula and its columns may be."""

from jaxfecund.errors import ModelError

MAX_CHARACTERS = 10_000
MAX_COLUMNS = 500
MAX_DEGREE = 20
MAX_DEPTH = 100


def too_many_columns(term: str, count: int) -> ModelError:
    return ModelError(
        f"With {term!r} the formula has {count:,} columns or more; the limit is {MAX_COLUMNS}. "
        "Is an identifier or a measurement being used as a category? If not, merge levels or drop interactions."
    )
