"""What pixelfem raises and warns."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names the cause and the remedy."""


class TrainingDiverged(RuntimeError):
    """The loss or its gradient stopped being finite."""


class PixelfemWarning(UserWarning):
    """A result came back, but something about it needs attention."""


class LockingWarning(PixelfemWarning):
    """The standard element is likely to be more than 5% too stiff here. Pass element="enhanced"."""


class ConvergenceError(RuntimeError):
    """A problem was not solved to the tolerance. Pass on_failure="return" to get a status for each instead."""
