"""The parts of a server that its jobs and its calls share."""

from outlast_server.changes import Changes
from outlast_server.compute.nursery import Nursery
from outlast_server.compute.pool import Pool
from outlast_server.leases import Leases
from outlast_server.settings import Settings
from outlast_server.slots import Slots
from outlast_server.store import Database, EvaluationTable, JobTable
from outlast_server.telemetry import Telemetry


class Parts:
    def __init__(self, settings: Settings, database: Database, nursery: Nursery) -> None:
        self.settings = settings
        self.database = database
        self.jobs = JobTable(database)
        self.evaluations = EvaluationTable(database)
        self.changes = Changes()
        self.leases = Leases(self.changes)
        self.slots = Slots(settings.jobs)
        self.pool = Pool(nursery, settings.jobs)
        self.telemetry = Telemetry(quiet=settings.private)
