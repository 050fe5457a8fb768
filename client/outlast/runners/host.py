"""The process that a model runs in. It loads one simulator, then answers until it is ended."""

import faulthandler
import os
import sys
from multiprocessing.connection import Connection
from pathlib import Path

from outlast.errors import OutlastError
from outlast.runners.data_files import FileWatch
from outlast.runners.loaded import LoadedModel


def main() -> None:
    # The pipes move to descriptors of their own, out of reach of the model's reading and printing.
    requests, replies = Connection(os.dup(0), writable=False), Connection(os.dup(1), readable=False)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    faulthandler.enable()
    scratch = Path(sys.argv.pop())
    try:
        spec, kind = requests.recv()
        sys.path[:0] = spec.import_path
        watch = FileWatch(spec.folder)
        if kind == "python":
            sys.addaudithook(watch.hear)
        model = LoadedModel(spec, kind, scratch)
        watch.expect(model.named_files, model.known_files)
        replies.send((model.identity, watch.take()))
        while True:
            request = requests.recv()
            watch.restart()
            replies.send((model.run(*request), watch.take()))
    except OutlastError as error:
        replies.send((error, {}))
    except (EOFError, BrokenPipeError):
        pass
