"""The two kinds of trouble that come from outside the program."""


class UserError(Exception):
    """A mistake in a command, parameter or file. Shown as one message, with no traceback."""


class UnusableInputError(Exception):
    """One message that cannot be used. It is counted under `reason`, and the run goes on."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail


def reason_of(error: BaseException) -> str:
    """A library's error in words, though it may have none, as a failed assertion."""
    said = str(error).strip() or str(error.__cause__ or "").strip()
    return said or f"its contents are not laid out as expected: {type(error).__name__}"
