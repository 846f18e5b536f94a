"""The entry point of the `geoinv` command: it reads the arguments and picks what to run.

Most imports are inside the functions that need them. PyTorch and the rest take seconds to load,
and help and mistakes should be answered at once.
"""

import re
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from geoinv.cli.console import printing_any_character
from geoinv.cli.process import tune_for_one_command
from geoinv.core.exceptions import GeoinvWarning, InputError, RunError
from geoinv.core.memory import is_out_of_memory, out_of_memory_message
from geoinv.core.shell import quoted_argument, without_single_quotes

# The commands that are set up by `KEY=VALUE` arguments, and that can be swept or resumed.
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
_HELP_FLAGS = {"-h", "--help"}
_MULTIRUN_FLAGS = {"-m", "--multirun"}


def _resume(arguments: list[str]) -> None:
    """Run `geoinv resume DIR [KEY=VALUE ...]`, which continues a run or a multirun."""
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
    """Run `geoinv compare DIR DIR ... [KEY=VALUE ...]`, which reports on finished inversions."""
    from geoinv.case.config import load_config
    from geoinv.cli.launch import output_folder
    from geoinv.run.comparison import compare
    from geoinv.run.outputs import OUTPUTS

    # A folder's name may hold an equals sign too.
    overrides = [word for word in arguments if "=" in word and not Path(word).is_dir()]
    run_folders = [word for word in arguments if word not in overrides]
    folder, overwrite = output_folder(
        "compare", load_config("compare", overrides), OUTPUTS["compare"]
    )
    summary = compare(run_folders, output=folder, overwrite=overwrite)
    print(*summary["verdict"], f"Report: {folder / 'report.html'}", sep="\n")


def _init(arguments: list[str]) -> None:
    """Run `geoinv init DIR [KEY=VALUE ...]`, which writes a new case.

    The case is made from a PEST control file, from tables of pumping tests, or else from sample
    data.
    """
    if not arguments or re.match(r"(pst|wells|tests?|observations|table\.\w+)=", arguments[0]):
        raise InputError("Say where, first: geoinv init DIR")
    from geoinv.case.init.pumping_case import init_pumping_case
    from geoinv.case.init.sample_case import init

    folder = Path(arguments[0]).expanduser().absolute()
    options = arguments[1:]
    if any(option.startswith("pst=") for option in options):
        from geoinv.case.init.pest_case import init_pest_case

        print(*init_pest_case(folder, options), sep="\n")
    elif options:
        print(*init_pumping_case(folder, options), sep="\n")
    else:
        init(folder)
    print(f"Case: {folder / 'case.yaml'}\nNext: geoinv check {quoted_argument(f'case={folder}')}")


# The commands whose first argument is a folder.
_FOLDER_COMMANDS = {"init": _init, "resume": _resume, "compare": _compare}


def _dispatch(arguments: list[str]) -> None:
    """Run the command that the arguments name, or print the help that they ask for."""
    flags = set(arguments) & (_HELP_FLAGS | _MULTIRUN_FLAGS)
    wants_help = bool(flags & _HELP_FLAGS)
    words = [word for word in arguments if word not in flags]
    command, *command_arguments = words or ["help"]
    if command == "help" or (command in _FOLDER_COMMANDS and wants_help):
        print(_USAGE, end="")
    elif command == "--version":
        from importlib.metadata import version

        print(f"geoinv {version('geoinv')}")
    elif command in _FOLDER_COMMANDS:
        _FOLDER_COMMANDS[command](command_arguments)
    elif command not in COMMANDS:
        all_commands = ", ".join([*COMMANDS, *_FOLDER_COMMANDS])
        raise InputError(f"There is no command {command!r}. Choose from {all_commands}.")
    elif wants_help:
        from geoinv.case.config import load_config
        from geoinv.case.schema.help import describe

        print(describe(command, load_config(command, command_arguments)), end="")
    elif flags & _MULTIRUN_FLAGS:
        from geoinv.cli.sweep import sweep

        sweep(command, command_arguments)
    else:
        from geoinv.case.config import load_config

        # A mistake in the arguments shows before the slow import below.
        config = load_config(command, command_arguments)
        from geoinv.cli.launch import launch

        launch(command, config)


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    """Print a warning as one line, without the place in the source that Python would add."""
    label = "warning" if issubclass(category, GeoinvWarning) else category.__name__
    print(f"geoinv: {label}: {message}", file=sys.stderr)


def _exit_status(arguments: list[str]) -> int:
    """Run a command and return its exit status. An expected error is printed as one line."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _dispatch(arguments)
    except (InputError, RunError, OSError) as error:
        print(f"geoinv: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("geoinv: interrupted. `geoinv resume DIR` continues the run.", file=sys.stderr)
        return 130
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        print(f"geoinv: error: {out_of_memory_message()}", file=sys.stderr)
        return 1
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `geoinv` command with these arguments, or else with those of the process.

    Returns the exit status: 0 done, 1 the run failed, 2 a mistake in the input, 130 interrupted.
    """
    if arguments is None:  # The process is the command's, and not that of a calling program.
        tune_for_one_command()
    # SIGTERM then acts like Ctrl-C, so that a run that is terminated saves its checkpoint.
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with printing_any_character():
            words = sys.argv[1:] if arguments is None else arguments
            return _exit_status(without_single_quotes(words))
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
