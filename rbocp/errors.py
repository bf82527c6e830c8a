"""The errors that the library raises on purpose."""


class RbocpError(Exception):
    """The base of every error that rbocp raises on purpose.

    Catch it to handle bad input, a file that cannot be read or written, and a solver that fails. Its message
    says what was given, what was expected and what to do. Under MPI, a collective call raises on every rank.

    Parameters
    ----------
    *args : object
        The message, as for any exception.

    See Also
    --------
    ConvergenceError : The subclass for an iteration that fails.

    Examples
    --------
    >>> import rbocp
    >>> try:
    ...     rbocp.read_mesh("absent.msh")
    ... except rbocp.RbocpError as error:
    ...     print(str(error).partition(" (")[0])
    absent.msh does not exist
    """


class ConvergenceError(RbocpError):
    """An iteration did not reach its tolerance.

    It comes from Newton's method, from a linear solver, from a full solution that misses its equations, or
    from a certificate that cannot reach the tolerance asked for. Catch it to skip one parameter value and
    still hear of bad input, which raises a plain `RbocpError`.

    Parameters
    ----------
    *args : object
        The message, as for any exception.
    """
