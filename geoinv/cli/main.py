"""The `geoinv` command. It imports little, so that help and mistakes are answered at once."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from geoinv.core.errors import GeoinvWarning, InputError, RunError

COMMANDS = ("simulate", "forward", "invert", "train")
_USAGE = """\
usage: geoinv COMMAND [KEY=VALUE ...]

  simulate    draw realisations from a prior         prior= training_image= hard_data= members=
  forward     predict heads for given fields         fields= observations=
  invert      condition a prior on observations      prior= method= training_image= observations=
  train       train a generator on a training image  training_image= trainer=
  resume DIR  continue an interrupted run

All take output=DIR, seed= and device=, and run without any file of yours:

  geoinv invert output=run

`geoinv COMMAND --help` lists every key with its value.
"""


def _run(arguments: list[str]) -> None:
    command, rest = arguments[0], arguments[1:]
    asks_for_help = bool({"-h", "--help"} & set(rest))
    if command in ("-h", "--help", "help") or (command == "resume" and asks_for_help):
        print(_USAGE, end="")
    elif command == "--version":
        from importlib.metadata import version

        print(f"geoinv {version('geoinv')}")
    elif command not in (*COMMANDS, "resume"):
        raise InputError(f"There is no command {command!r}. Use {', '.join(COMMANDS)} or resume.")
    elif command == "resume":
        from geoinv.cli.launch import resume

        resume(rest)
    else:
        from geoinv.cli.config import describe, load_config

        config = load_config(command, [word for word in rest if word not in ("-h", "--help")])
        if asks_for_help:
            print(describe(command, config), end="")
        else:
            from geoinv.cli.launch import launch

            launch(command, config)


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "warning" if issubclass(category, GeoinvWarning) else category.__name__
    print(f"geoinv: {label}: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the run failed, 2 a mistake in the input, 130 interrupted."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(list(sys.argv[1:] if arguments is None else arguments) or ["--help"])
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"geoinv: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("geoinv: interrupted. `geoinv resume DIR` continues the run.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
