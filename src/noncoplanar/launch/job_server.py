"""A process that imports the libraries once, and forks a copy of itself for each job of a run.

Importing NumPy, SciPy and Matplotlib takes longer than most jobs do. Each job still gets a process
of its own, which stops when its client, ``start_job``, does. The server ends with its run.
"""

import atexit
import gc
import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from threading import Thread, main_thread
from typing import NoReturn

from noncoplanar.errors import exit_on_signals, stop_signals
from noncoplanar.launch.recipes import software_of
from noncoplanar.launch.versions import installed_versions

RUNNER = "noncoplanar.launch.job"
# Snakemake sets these for each job, so that the numerical libraries use the job's one core.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# Matplotlib imports these only when it saves a figure.
FIGURE_WRITERS = ("matplotlib.backends.backend_agg", "matplotlib.backends.backend_pdf")


def start_server() -> str:
    """Start a server and return the path of its socket, or "" where it cannot have one."""
    folder = Path(tempfile.mkdtemp(prefix="noncoplanar-"))  # which only this user can enter
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(str(folder / "jobs"))
        except OSError:  # the path is too long for a socket, or the file system has none
            folder.rmdir()
            return ""
        listener.listen(socket.SOMAXCONN)
        server = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(listener.fileno())],
            stdin=subprocess.PIPE,
            env=os.environ | dict.fromkeys(THREAD_VARIABLES, "1"),
            pass_fds=[listener.fileno()],
        )
    atexit.register(shutil.rmtree, folder, ignore_errors=True)  # if a signal cut its start short
    atexit.register(server.communicate)  # closes its standard input, and waits for it to end
    return str(folder / "jobs")


def _serve(listener: socket.socket) -> None:
    """Fork for each connection, until the process that started the server closes its input."""
    for number in stop_signals():  # the server stays, to remove its socket and wait for its jobs
        signal.signal(number, lambda *_: None)
    gc.disable()  # imports make many objects, and hardly any garbage
    import_module("numpy")
    while listener in select.select([listener, sys.stdin], [], [])[0]:
        connection, _ = listener.accept()
        with connection, connection.makefile("rb") as request:
            _, streams, _, _ = socket.recv_fds(connection, 1, 2)
            files = os.fsdecode(request.readline())
            with suppress(Exception):  # the job meets the same fault, and reports it in its log
                _import_for(files)
            gc.freeze()  # so that no job spends time collecting among the libraries' objects
            if os.fork() == 0:
                gc.enable()
                listener.close()
                _run_forked(connection, streams, files)
        for stream in streams:
            os.close(stream)
        _collect_jobs(os.WNOHANG)
    listener_folder = Path(listener.getsockname()).parent
    listener.close()
    shutil.rmtree(listener_folder, ignore_errors=True)
    _collect_jobs(0)


def _import_for(files: str) -> None:
    """Import the runner and the modules of a job's function, so that later jobs need not."""
    inputs, _ = json.loads(files)
    job = json.loads(Path(inputs["recipe"]).read_bytes())
    for name in (RUNNER, job["recipe"]["module"], *job.get("imports", ())):
        import_module(name)
    software_of(job["recipe"]["module"], installed_versions())  # which every job asks for
    if "matplotlib" in sys.modules:
        for name in FIGURE_WRITERS:
            import_module(name)


def _run_forked(connection: socket.socket, streams: list[int], files: str) -> NoReturn:
    """Run one job with the client's output streams, send the client its exit status, and exit."""
    status = 1
    try:
        for number, stream in enumerate(streams, start=1):
            os.dup2(stream, number)
        with exit_on_signals():
            Thread(target=_stop_with_client, args=[connection], daemon=True).start()
            import_module(RUNNER).run_job(files)
        status = 0
    except SystemExit as failure:
        if isinstance(failure.code, str):
            print(failure.code, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stdout.flush()
            connection.send(bytes([status]))
        os._exit(status)


def _stop_with_client(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.recv(1)  # the client sends nothing more, so this returns when it has ended
    signal.pthread_kill(main_thread().ident or 0, signal.SIGTERM)


def _collect_jobs(options: int) -> None:
    """Wait for every job or, with ``os.WNOHANG``, only collect those that have ended."""
    with suppress(ChildProcessError):
        while os.waitpid(-1, options)[0]:
            pass


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
