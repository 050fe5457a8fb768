"""Outlast: time-variant reliability and life-cycle cost optimization.

result = outlast.analyze("beam.toml")
result.system.pf
"""

# Names load on first use: the server and every simulator process import this package too.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from outlast.api import analyze, check, optimize
    from outlast.ask_tell import AskTell
    from outlast.client import Client
    from outlast.errors import (
        InvalidInput,
        JobCancelled,
        JobFailed,
        OutlastError,
        Problem,
        ServerError,
    )
    from outlast.fitting import Fit, fit
    from outlast.job import Event, Job
    from outlast.result import Check, Progress, Result
    from outlast.study import Study
    from outlast.version import __version__

__all__ = [
    "AskTell",
    "Check",
    "Client",
    "Event",
    "Fit",
    "InvalidInput",
    "Job",
    "JobCancelled",
    "JobFailed",
    "OutlastError",
    "Problem",
    "Progress",
    "Result",
    "ServerError",
    "Study",
    "__version__",
    "analyze",
    "check",
    "fit",
    "optimize",
]

_MODULES = {
    "api": "analyze check optimize",
    "ask_tell": "AskTell",
    "client": "Client",
    "errors": "InvalidInput JobCancelled JobFailed OutlastError Problem ServerError",
    "fitting": "Fit fit",
    "job": "Event Job",
    "result": "Check Progress Result",
    "study": "Study",
    "version": "__version__",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        from importlib import import_module

        for module, names in _MODULES.items():
            if name in names.split():
                return getattr(import_module(f"outlast.{module}"), name)
        raise AttributeError(f"module 'outlast' has no attribute {name!r}")

    def __dir__():
        return __all__
