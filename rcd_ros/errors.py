"""The errors this package raises on purpose. Each message names the cause and the place."""


class RcdError(Exception):
    """Base of every error that is ours, as opposed to a bug."""


class InputError(RcdError, ValueError):
    """An argument, file, bag or message that cannot be used."""


class LimitError(InputError):
    """Input beyond one of the bounds in `rcd_ros.limits`."""


class UnknownIdError(InputError, KeyError):
    """A node or an edge that the graph does not hold."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would print the message in quotes.


class StateError(RcdError):
    """A state file that cannot be read, written or held."""
