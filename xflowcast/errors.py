"""The errors and warnings that xflowcast raises on purpose."""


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
