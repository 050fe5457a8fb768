"""Studies: from a file or from plain Python to the `Study` message, and back."""

from outlast.study.study import Study

__all__ = ["Study"]
