"""The package's exceptions. A call that raises one has changed nothing, except OutcomeUnknown."""


class Error(Exception):
    """The base of all the others. By itself, a failure of the operating system or the daemon."""


class Conflict(Error):
    """A lock stayed taken for as long as the call could wait. The message names its holder."""


class LockLost(Error):
    """The lock is gone, and another client may have had it since."""


class Unmet(Error):
    """The record is not as `if_missing`, `if_value` or `if_rsn` requires."""


class Timeout(Error, TimeoutError):
    """Nothing happened in the time that the call could wait, or a lock's time to live is over."""


class Missed(Error):
    """A subscription has lost messages at this point. Later ones follow."""

    def __init__(self, count: int | None) -> None:
        super().__init__(count)
        self.count = count
        """How many were dropped for being too far behind, or None if the daemon was lost."""

    def __str__(self) -> str:
        if self.count is None:
            return "messages may be missing, since the connection to the daemon was lost"
        return f"{self.count} messages were dropped, since the subscriber was too far behind"


class Unavailable(Error, ConnectionError):
    """The daemon cannot be reached, or its node does not serve. A later call may succeed."""


class OutcomeUnknown(Error):
    """A change was interrupted by the loss of a daemon, and may have taken effect."""


class Invalid(Error, ValueError):
    """An argument is wrong, a counter is no number or would overflow, or the handle is closed."""


class TooLarge(Error, ValueError):
    """A key, a value or a message is above its limit."""


class Overloaded(Error):
    """The client has too many calls, subscriptions or watchers at once."""


class NoSpace(Error):
    """The node's ramdisk is full, or for a persistent database some node's disk."""


class Denied(Error, PermissionError):
    """This process's user lacks the right to make the call."""
