"""The script that every rule runs: ``python start_job.py FILES``.

FILES is JSON that names the job's inputs and outputs. The job goes to the run's job server if it
has one (see ``job_server``), and otherwise runs in this process.
"""

import os
import socket
import sys

SERVER_VARIABLE = "NONCOPLANAR_JOB_SERVER"  # the environment variable with the socket's path


def run_on_server(address: str, files: str) -> int | str:
    """Have the server run the job with this process's output streams. Return its exit status."""
    with socket.socket(socket.AF_UNIX) as server:
        server.connect(address)
        socket.send_fds(server, [b"\n"], [sys.stdout.fileno(), sys.stderr.fileno()])
        server.sendall(os.fsencode(files) + b"\n")
        status = server.recv(1)
    return status[0] if status else "noncoplanar: error: the job was killed, perhaps for its memory"


def run_here(files: str) -> None:
    """Run the job in this process, with the copy of the package that holds this script.

    A conda environment that Snakemake built has the libraries, but not the package itself.
    """
    from importlib.util import module_from_spec, spec_from_file_location
    from pathlib import Path

    spec = spec_from_file_location("noncoplanar", Path(__file__).parents[1] / "__init__.py")
    assert spec and spec.loader
    sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(sys.modules[spec.name])
    from noncoplanar.errors import exit_on_signals

    with exit_on_signals():
        from noncoplanar.launch.job import run_job

        run_job(files)


if __name__ == "__main__":
    if address := os.environ.get(SERVER_VARIABLE):
        sys.exit(run_on_server(address, sys.argv[1]))
    run_here(sys.argv[1])
