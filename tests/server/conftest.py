from tests.server.support import connection
from tests.servers import server

__all__ = ["connection", "server"]
