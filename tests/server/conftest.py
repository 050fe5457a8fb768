from tests.server.support import connection

__all__ = ["connection"]
