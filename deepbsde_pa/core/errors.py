"""The two ways in which a run can fail. Running out of steps is a status, not an error."""


class InputError(ValueError):
    """A file, a setting or a user's function is not valid. The message names it."""


class DivergenceError(ArithmeticError):
    """The computation produced NaN or infinity, or blew up, so there is no result."""
