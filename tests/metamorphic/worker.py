"""A process that runs calls, and is replaced when one of them kills it or hangs."""

import multiprocessing
import os
import traceback

PATIENCE = 180  # seconds, which must cover compiling the kernels


class Died(Exception):
    pass


class Failed(Exception):
    """SCIP refused a reference problem."""


def serve(connection):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # solvers print past Python's streams
    os.dup2(1, 2)
    while True:
        try:
            function, arguments = connection.recv()
        except EOFError:
            return
        try:
            connection.send((function(*arguments), None))
        except Exception:
            connection.send((None, traceback.format_exc()))


class Worker:
    def __init__(self):
        self.process = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=serve, args=(theirs,), daemon=True)
        self.process.start()
        theirs.close()

    def stop(self):
        process, self.process = self.process, None
        if process is None:
            return None
        self.connection.close()
        process.join(timeout=3)
        process.kill()
        process.join()
        return process.exitcode

    def call(self, function, *arguments):
        if self.process is None:
            self.start()
        self.connection.send((function, arguments))
        if not self.connection.poll(PATIENCE):
            self.stop()
            raise Died(f"no answer in {PATIENCE} s")
        try:
            result, error = self.connection.recv()
        except (EOFError, ConnectionError):
            raise Died(f"the process died with exit code {self.stop()}") from None
        if error:
            kind = Failed if "Exception: SCIP: " in error else RuntimeError
            raise kind(f"{function.__name__} failed in the worker:\n{error}")
        return result
