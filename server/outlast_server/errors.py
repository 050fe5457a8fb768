"""Why a request is refused or a job fails. Faulty fields are the core's `InvalidStudy`."""

from typing import Literal

Code = Literal[
    "ALREADY_EXISTS",
    "FAILED_PRECONDITION",
    "INTERNAL",
    "NOT_FOUND",
    "RESOURCE_EXHAUSTED",
    "UNAUTHENTICATED",
    "UNAVAILABLE",
]


class Refusal(Exception):
    """Reaches the caller as the gRPC status that `code` names."""

    def __init__(self, code: Code, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class StoreUnwritable(Refusal):
    """Most likely a full disk. The write was rolled back."""


class CannotStart(Exception):
    """The server cannot run as it was asked to."""
