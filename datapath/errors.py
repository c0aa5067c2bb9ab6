"""The errors that fairbed raises on purpose. Each message names the cause and the remedy."""


class FairbedError(Exception):
    """Base of every error that a user can cause or mend."""


class InputError(FairbedError, ValueError):
    """A scenario, trace, option or result file is wrong. Nothing was started."""


class SetupError(FairbedError):
    """This machine, or this user, cannot run a testbed."""


class RunError(FairbedError):
    """A testbed started but did not finish, so there is no result."""
