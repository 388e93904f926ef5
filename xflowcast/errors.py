"""The errors and warnings that xflowcast raises on purpose."""

import sys
import warnings


class XflowcastError(ValueError):
    """Base of every error that names a cause and a fix."""


class InputError(XflowcastError):
    """The data or an argument cannot be used as given."""


class ModelFileError(XflowcastError):
    """A saved model is damaged, or cannot be read or written where asked."""


class TrainingError(XflowcastError):
    """Training failed, and no model was made."""


class XflowcastWarning(UserWarning):
    """The call goes ahead, but with less than it was designed to have."""


def warn(message: str) -> None:
    """Warn, pointing at the line from which the user called the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (
        "xflowcast",
        "functools",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, XflowcastWarning, stacklevel=level)
