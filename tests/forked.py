"""Starting Snakemake, its job server or our command without importing the libraries anew.

The imports take longer than most runs in these tests. So one Python, the *parent*, makes them all,
and forks a copy of itself for each program. ``Popen`` starts a small *client* in the program's
place, which hands the copy its arguments, folder, environment and open files, and ends as it ends.

A program is started in the usual way if its environment would change which libraries it imports, if
it gets a session of its own, as in a test that kills it, or by ``tests.support.python``.
"""

import atexit
import fcntl
import gc
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from functools import cache

PROGRAMS = ("snakemake", "noncoplanar", "noncoplanar.launch.job_server")
# Libraries that are otherwise imported only once they are needed.
LATE_IMPORTS = (
    *("snakemake.cli", "snakemake.report.html_reporter", "snakemake.executors.local"),
    *("snakemake.executors.dryrun", "snakemake.profiles", "snakemake.storage", "smart_open", "yte"),
    *("docutils.parsers.rst", "docutils.readers.standalone", "docutils.writers.html4css1"),
    *("pygments.lexers.python", "pygments.formatters.html", "platformdirs", "pyproj"),
)
# How the names of the environment variables start that Python or a library reads only once.
READ_AT_IMPORT = ("PYTHON", "HOME", "TMPDIR", "XDG_", "MPL", "LANG", "LC_", "TZ")
PARENT_VARIABLE = "NONCOPLANAR_TEST_PARENT"  # has the parent's socket, in all that it forks
BLANK_VARIABLE = "NONCOPLANAR_TEST_BLANK_FIGURES"
STARTING_ENVIRONMENT = dict(os.environ)
MAX_FILES = 16  # that a program is given open
SPARE_FILE = 900  # a number above that of any of them
NEW_OBJECTS_PER_COLLECTION = 50_000  # Python's own 700 has it look for garbage very often

FreshPopen = subprocess.Popen


class Popen(FreshPopen):
    """As ``subprocess.Popen``, but ``python -m PROGRAM`` is forked from the parent if it can be."""

    def __init__(self, args, *others, **options):
        if _can_be_forked(args, options):
            address = os.environ.get(PARENT_VARIABLE) or _start_parent()
            files = json.dumps([0, 1, 2, *options.get("pass_fds", ())])
            args = [sys.executable, "-IS", __file__, "client", address, files, *args[1:]]
        super().__init__(args, *others, **options)


def _can_be_forked(args, options):
    from pkgutil import iter_modules

    def read_at_import(variables):
        names = {name for name in variables if name.startswith(READ_AT_IMPORT)} - {"PYTHONPATH"}
        return {name: variables[name] for name in names}

    environment = options.get("env") or os.environ
    words = [word for word in args if word != "-P"] if isinstance(args, list) else []
    return (
        sys.platform == "linux"
        and any(words[:3] == [sys.executable, "-m", program] for program in PROGRAMS)
        and read_at_import(environment) == read_at_import(STARTING_ENVIRONMENT)
        and all(module.name == "noncoplanar" for module in iter_modules(_new_folders(environment)))
        and not options.get("start_new_session")
    )


def _new_folders(environment):
    """The folders that a test has added to PYTHONPATH."""
    new, old = (e.get("PYTHONPATH", "").split(":") for e in (environment, STARTING_ENVIRONMENT))
    return [folder for folder in new if folder not in old]


@cache
def _start_parent():
    """Start the parent, which ends with this process, and return the path of its socket."""
    from tempfile import TemporaryDirectory

    folder = TemporaryDirectory()  # which only this user can enter
    address = f"{folder.name}/parent"
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()
        parent = FreshPopen(
            [sys.executable, "-P", __file__, "parent", str(listener.fileno())],
            stdin=subprocess.PIPE,
            env=STARTING_ENVIRONMENT | threads,
            pass_fds=[listener.fileno()],
        )
    atexit.register(folder.cleanup)
    atexit.register(parent.communicate)
    return address


def leave_figures_blank(set_attribute):
    """Have each figure built as usual, but saved as one white pixel, which is much quicker."""
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    def save_blank(figure, stream, *, format, **options):
        stream.write(blank_picture(format))

    set_attribute(Figure, "savefig", save_blank)
    set_attribute(ConstrainedLayoutEngine, "execute", lambda engine, figure: None)


@cache
def blank_picture(kind):
    """The bytes of a picture of one white pixel, in a format such as "png"."""
    from io import BytesIO

    from matplotlib.figure import Figure

    picture = BytesIO()
    Figure(figsize=(1, 1), layout="none").canvas.print_figure(picture, format=kind, dpi=1)
    return picture.getvalue()


def _translate_snakefiles_once(folder):
    """Have all copies share Snakemake's translations of the rules to Python, kept in ``folder``."""
    import pickle
    from hashlib import sha256
    from pathlib import Path

    from snakemake import workflow

    def parse(source, owner, *, linemap, rulecount, parse=workflow.parse):
        path = Path(source.get_path_or_uri(secret_free=True))
        kept = Path(folder, sha256(f"{path} {rulecount} ".encode() + path.read_bytes()).hexdigest())
        if not kept.exists():
            translation = parse(source, owner, linemap=linemap, rulecount=rulecount)
            draft = kept.with_suffix(f".{os.getpid()}")
            draft.write_bytes(pickle.dumps((translation, linemap)))
            draft.replace(kept)
        translation, lines = pickle.loads(kept.read_bytes())
        linemap.update(lines)
        return translation

    workflow.parse = parse


def _client(address, files, *words):
    """Have the parent run ``python WORDS`` with these open files, and end with its status."""
    with socket.socket(socket.AF_UNIX) as parent, parent.makefile("rb") as answers:
        parent.connect(address)
        socket.send_fds(parent, [b"\n"], json.loads(files))
        request = [words, os.getcwd(), dict(os.environ), json.loads(files)]  # noqa: PTH109
        parent.sendall(json.dumps(request).encode() + b"\n")
        program = int(answers.readline())
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1):
            signal.signal(number, lambda number, _: os.kill(program, number))
        sys.exit(int(answers.readline() or 1))


def _parent(listener):
    """Fork for each client until standard input is closed. Return the connection in each copy."""
    _import_everything()
    _translate_snakefiles_once(listener.getsockname().rpartition("/")[0])
    while listener in select.select([listener, sys.stdin], [], [])[0]:
        connection, _ = listener.accept()
        if os.fork() == 0:
            return connection
        connection.close()
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
    os._exit(0)


def _import_everything():
    """Import the whole package and Snakemake, and do once what is slow only the first time."""
    from importlib import import_module
    from io import BytesIO
    from pkgutil import walk_packages

    gc.disable()
    import noncoplanar

    ours = [module.name for module in walk_packages(noncoplanar.__path__, "noncoplanar.")]
    for name in (*LATE_IMPORTS, *ours):
        if not name.endswith("__main__"):
            import_module(name)
    from matplotlib.figure import Figure
    from snakemake.cli import get_argument_parser

    from noncoplanar.launch.recipes import software_of
    from noncoplanar.launch.versions import installed_versions

    get_argument_parser()  # which searches for plugins
    for name in ours:
        software_of(name, installed_versions())
    for kind in ("png", "pdf"):
        Figure().add_subplot().figure.savefig(BytesIO(), format=kind)
        blank_picture(kind)
    gc.freeze()
    gc.set_threshold(NEW_OBJECTS_PER_COLLECTION)
    gc.enable()


def _run_program(connection, address):
    """Become the program that the client asks for, and send it the exit status."""
    _, received, _, _ = socket.recv_fds(connection, 1, MAX_FILES)
    with connection.makefile("rb") as request:
        words, folder, environment, numbers = json.loads(request.readline())
    # Each file must get the number that it has in the client, so all are first moved aside.
    originals = [connection.detach(), *received]
    client, *files = (fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, SPARE_FILE) for file in originals)
    for file in originals:
        os.close(file)
    for file, number in zip(files, numbers, strict=True):
        os.dup2(file, number)
        os.close(file)
    # If the client is killed, as when its test times out, SIGIO ends this process too.
    fcntl.fcntl(client, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(client, fcntl.F_SETFL, os.O_ASYNC)
    os.write(client, b"%d\n" % os.getpid())

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment | {PARENT_VARIABLE: address})
    subprocess.Popen = Popen
    if folders := _new_folders(environment):  # with a copy of the package, or a library's version
        sys.path[:0] = folders
        for name in [name for name in sys.modules if name.startswith("noncoplanar")]:
            del sys.modules[name]
    if os.environ.get(BLANK_VARIABLE):
        leave_figures_blank(setattr)
    program, *arguments = words[words.index("-m") + 1 :]
    sys.argv = [program, *arguments]
    status = _exit_status_of(program)
    os.write(client, b"%d\n" % status)
    os._exit(0)


def _exit_status_of(program):
    """Run a module as ``python -m`` does, up to the last of its exit handlers."""
    status = 0
    if program not in ("snakemake", "noncoplanar"):  # runpy warns of a module that it has already
        sys.modules.pop(program, None)
    try:
        runpy.run_module(program, run_name="__main__", alter_sys=True)
    except SystemExit as end:
        status = end.code or 0
        if not isinstance(status, int):
            print(status, file=sys.stderr)
            status = 1
    except BaseException:
        sys.excepthook(*sys.exc_info())
        status = 1
    atexit._run_exitfuncs()
    sys.stdout.flush()
    return status


if __name__ == "__main__":
    if sys.argv[1] == "client":
        _client(*sys.argv[2:])
    with socket.socket(fileno=int(sys.argv[2])) as listener:
        address, connection = listener.getsockname(), _parent(listener)
    _run_program(connection, address)
