"""pandas is optional, so the data sets ask for it when they are called."""

from types import ModuleType


def import_pandas(caller: str) -> ModuleType:
    """Return pandas, or say which function needs it and how to get it."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            f"{caller} returns pandas frames, and pandas is not installed. "
            "Install it with `pip install pandas`."
        ) from error
    return pandas
