"""The `geoinv` command. It imports little, so that help and mistakes are answered at once."""

import re
import shlex
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from geoinv.cli.process import start_lightly
from geoinv.core.exceptions import GeoinvWarning, InputError, RunError

COMMANDS = (
    "simulate",
    "forward",
    "invert",
    "validate",
    "calibrate",
    "emulate",
    "rank",
    "train",
    "check",
    "export",
)
_USAGE = """\
usage: geoinv COMMAND [KEY=VALUE ...]

  init DIR     write a case with sample data, to replace with your own
  init DIR     or one from tables of pumping tests    wells= tests= observations= test=
  init DIR     or one from a PEST control file        pst=
  check        read a case and estimate its time      case=
  invert       condition a prior on observations      case= prior= method= observations=
  validate     predict each test or well left out     case= folds=
  calibrate    search for the best parameters         case= method= observations= fields=
  emulate      fit an emulator; find what matters     case= emulation.runs= observations=
  rank         rank training images by the data       training_image=A,B,C observations=
  simulate     draw realisations from a prior         prior= training_image= hard_data= members=
  forward      predict for given fields               fields= observations=
  train        train a generator on a training image  training_image= trainer=
  export       write a member for another program     run= member= format=
  resume DIR   continue an interrupted run
  compare DIR DIR ...  set finished inversions side by side

Those with keys take case=, output=DIR, seed= and device=, and run without any file of yours:

  geoinv invert output=run

`geoinv COMMAND --help` lists every key with its meaning. With --multirun, a key takes several
values, as in method=esmda,smc, and every combination runs.
"""


_HELP, _MULTIRUN = {"-h", "--help"}, {"-m", "--multirun"}


def _resume(arguments: list[str]) -> None:
    from geoinv.cli.launch import changes_on_resume, resume_run
    from geoinv.cli.records import read_record
    from geoinv.cli.sweep import continue_sweep

    if not arguments:
        raise InputError("Say which run: geoinv resume DIR")
    folder = Path(arguments[0]).expanduser().absolute()
    record = read_record(folder)
    changes = changes_on_resume(record, arguments[1:])
    if record["command"] == "multirun":
        continue_sweep(folder, record, changes)
    else:
        resume_run(folder, changes)


def _compare(arguments: list[str]) -> None:
    from geoinv.case.config import load_config
    from geoinv.cli.launch import output_folder
    from geoinv.run.comparison import compare

    settings = [word for word in arguments if "=" in word and not Path(word).is_dir()]
    folder, overwrite = output_folder("compare", load_config("compare", settings))
    folders = [word for word in arguments if word not in settings]
    summary = compare(folders, output=folder, overwrite=overwrite)
    print(*summary["verdict"], f"Report: {folder / 'report.html'}", sep="\n")


def _init(arguments: list[str]) -> None:
    if not arguments or re.match(r"(pst|wells|tests?|observations|table\.\w+)=", arguments[0]):
        raise InputError("Say where, first: geoinv init DIR")
    from geoinv.case.init.pumping_case import init_pumping_case
    from geoinv.case.init.sample_case import init

    folder = Path(arguments[0]).expanduser().absolute()
    if any(word.startswith("pst=") for word in arguments[1:]):
        from geoinv.case.init.pest_case import init_pest_case

        print(*init_pest_case(folder, arguments[1:]), sep="\n")
    elif arguments[1:]:
        print(*init_pumping_case(folder, arguments[1:]), sep="\n")
    else:
        init(folder)
    print(f"Case: {folder / 'case.yaml'}\nNext: geoinv check {shlex.quote(f'case={folder}')}")


_ON_FOLDERS = {"init": _init, "resume": _resume, "compare": _compare}


def _run(arguments: list[str]) -> None:
    flags = set(arguments) & (_HELP | _MULTIRUN)
    command, *rest = [word for word in arguments if word not in flags] or ["help"]
    if command == "help" or (command in _ON_FOLDERS and flags & _HELP):
        print(_USAGE, end="")
    elif command == "--version":
        from importlib.metadata import version

        print(f"geoinv {version('geoinv')}")
    elif command in _ON_FOLDERS:
        _ON_FOLDERS[command](rest)
    elif command not in COMMANDS:
        known = ", ".join([*COMMANDS, *_ON_FOLDERS])
        raise InputError(f"There is no command {command!r}. Choose from {known}.")
    elif flags & _HELP:
        from geoinv.case.config import load_config
        from geoinv.case.schema.help import describe

        print(describe(command, load_config(command, rest)), end="")
    elif flags:
        from geoinv.cli.sweep import sweep

        sweep(command, rest)
    else:
        from geoinv.case.config import load_config

        config = load_config(command, rest)
        from geoinv.cli.launch import launch

        launch(command, config)


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    label = "warning" if issubclass(category, GeoinvWarning) else category.__name__
    print(f"geoinv: {label}: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the run failed, 2 a mistake in the input, 130 interrupted."""
    if arguments is None:
        start_lightly()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(list(sys.argv[1:] if arguments is None else arguments))
    except (InputError, RunError, OSError, MemoryError) as error:
        print(f"geoinv: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("geoinv: interrupted. `geoinv resume DIR` continues the run.", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0
