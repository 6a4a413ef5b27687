"""The command line: finds the command, and turns every way of ending into an exit status."""

import codecs
import contextlib
import gc
import io
import os
import sys
import unicodedata
import warnings
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from sqjax._errors import InputError, SqjaxWarning
from sqjax._xla.notice import on_first_compile

# A command's module is imported only when it is used, so its one line of help lives here.
_COMMANDS = {
    "init": "Write a commented scenario from a plant file or a bundled example.",
    "fit": "Fit a plant and a prior with bounds to logs of a rig.",
    "check": "Tell what can be told about a scenario without simulating it.",
    "run": "Simulate one scenario.",
    "sweep": "Simulate a grid of scenarios into a Zarr store.",
    "compare": "Print a table of a sweep's results, with a row for each method.",
    "tune": "Find the settings of least cost that respect the limits.",
    "plot": "Draw a stored run or a sweep.",
    "reproduce": "Reproduce the paper's Table I and figures.",
}
_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141  # a shell gives 128 plus the number of the signal
_WITHOUT_JAX = ("init", "check", "compare")
_IN_ASCII = {"≥": ">=", "≤": "<=", "≠": "!=", "−": "-", "×": "x", "·": "*", "±": "+-", "→": "->", "‖": "||"}
_IN_ASCII |= {"ᵀ": "'", "ẋ": "dx/dt", "√": "sqrt ", "λ": "lambda", "ω": "omega", "σ": "sigma", "Σ": "sum"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    tokens = list(sys.argv[1:] if arguments is None else arguments)
    _never_fail_to_print()
    try:
        with warnings.catch_warnings(), on_first_compile(_say_compiling):
            warnings.simplefilter("default", SqjaxWarning)
            warnings.showwarning = _show_warning
            status = _dispatch(tokens)
        sys.stdout.flush()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output again as it exits, and would complain then.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    return status


def launch() -> int:
    """`main`, in a process of its own. Collecting garbage among JAX's modules would slow a short run."""
    gc.set_threshold(1_000_000)
    status = main()
    # `run` leaves nothing to tidy up, and taking JAX apart would slow it.
    if sys.argv[1:2] == ["run"] and _is_whole_process():
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
        os._exit(status)
    gc.freeze()
    return status


def _is_whole_process() -> bool:
    """Not so under `runpy`, a profiler or a debugger, which have more to do when the command ends."""
    program = vars(sys.modules["__main__"])
    spec = program.get("__spec__")
    name = spec.name if spec else os.path.basename(program.get("__file__", ""))
    return name in ("sqjax", "sqjax.__main__") and sys.getprofile() is None and sys.gettrace() is None


def _never_fail_to_print() -> None:
    """A pipe under Windows has a code page, which lacks most of the signs of mathematics."""
    codecs.register_error("sqjax", _transliterate)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="sqjax")


def _transliterate(error: UnicodeError) -> tuple[str | bytes, int]:
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    if "\udc80" <= sign <= "\udcff" and not error.encoding.startswith(("utf-16", "utf-32")):
        return bytes([ord(sign) - 0xDC00]), error.start + 1  # a byte of a file's name, as it was given
    plain = _IN_ASCII.get(sign) or unicodedata.normalize("NFKC", sign)
    if unicodedata.decomposition(sign).startswith("<super>") and sign not in _IN_ASCII:
        follows = unicodedata.decomposition(error.object[error.start - 1]).startswith("<super>")
        plain = ("" if error.start and follows else "^") + _IN_ASCII.get(plain, plain)
    return (plain if plain.isascii() else ascii(sign)[1:-1]), error.start + 1


def _dispatch(tokens: list[str]) -> int:
    app = _make_app()
    name = tokens[0] if tokens and tokens[0] in _COMMANDS else None
    if name and name not in _WITHOUT_JAX and not set(tokens) & set(app.help_flags):
        from sqjax._xla.configure import configure

        configure()
    try:
        command, bound, _ = app.parse_args(tokens, print_error=False, exit_on_error=False)
    except CycloptsError as error:
        raise InputError(f"{error}\nSee `sqjax {name + ' ' if name else ''}--help`.") from None
    return command(*bound.args, **bound.kwargs) or 0


def _make_app() -> App:
    app = App(
        name="sqjax",
        help="Simulate safe learning control of continuous-time linear systems.",
        help_format="markdown",
        version=_version,
        default_parameter=Parameter(negative=()),
    )
    for position, (name, summary) in enumerate(_COMMANDS.items()):
        app.command(f"sqjax._cli.{name}:{name}", name=name, help=summary, sort_key=position)
    return app


def _version() -> str:
    from importlib.metadata import version

    return version("sqjax")


def _say_compiling() -> None:
    # tqdm takes its bar away for the line, and draws it again below.
    write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
    with contextlib.suppress(OSError):
        write("compiling...", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
