import os

# The core runs its own threads; BLAS threads on top of them only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from tests.servers import server

__all__ = ["server"]


@pytest.fixture(autouse=True, scope="session")
def _private_store(tmp_path_factory):
    """Keeps every test away from the user's own store."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OUTLAST_STORE", str(tmp_path_factory.mktemp("store")))
        yield
