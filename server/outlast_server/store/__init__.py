"""What the server keeps: jobs, their events and their evaluations, in one SQLite file."""

from outlast_server.store.database import Database
from outlast_server.store.evaluations import EvaluationTable
from outlast_server.store.jobs import FINISHED, JobTable, StoredJob

__all__ = ["FINISHED", "Database", "EvaluationTable", "JobTable", "StoredJob"]
