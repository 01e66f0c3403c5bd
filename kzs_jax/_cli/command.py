"""The `kzs` command."""

import argparse
import contextlib
import dataclasses
import io
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Collection, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from .._api.infer import infer, targets
from .._api.many import infer_many
from .._api.result import Result, record_of
from .._api.results import Results
from .._api.sample import sample
from .._api.saved import load, resume
from .._base.checks import require_count, require_positive
from .._engine.checkpoints import last_write_failed
from .._methods import AM, DRAM, DreamKZS, DreamZS, ExactKalman, KalmanHMC, ManifoldHMC
from .._methods.named import Sampler
from .._pest.prior import KINDS
from .._problem.case import Case
from .._results.fits import periods_of
from .._results.plan import Until, make_plan
from .._results.precision import rounding
from .._results.verdict import ConvergenceWarning
from . import compare, folder, many, outages, pest, pest_report, pest_runs, precision, sources
from .advice import in_flags
from .pest_runs import Runs

_SAMPLERS = {
    "exact-kalman": ExactKalman(),
    "kalman-hmc": KalmanHMC(),
    "manifold-hmc": ManifoldHMC(),
    "dream-kzs": DreamKZS(),
    "dream-zs": DreamZS(),
    "am": AM(),
    "am-kalman": AM(kalman=True),
    "dram": DRAM(),
    "dram-kalman": DRAM(kalman=True),
}
_INFER = "infer"
_LENGTHS = ("chains", "warmup", "draws")
_NO_ANSWER, _BAD_INPUT, _INTERRUPTED = 1, 2, 130
# A case's function may have arguments of these names, and then the flags are its own.
_YIELDING_FLAGS: dict[str, dict[str, Any]] = {
    "batch": {"type": int, "metavar": "N", "help": "model runs that go at once; default: the workers, or by device"},
    "thoroughness": {"type": float, "metavar": "X", "help": "how hard to check for lost modes; 1 is usual"},
    "float64": {"action": "store_true", "help": "default on a CPU, and on a GPU if the problem needs it"},
    "workers": {"type": int, "metavar": "N", "help": "for PEST: copies of the model that run at once; default 1"},
    "scheduler": {"metavar": "ADDRESS", "help": "for PEST: run the model on this Dask scheduler's workers"},
    "timeout": {"type": float, "metavar": "S", "help": "for PEST: end a model run after S seconds"},
    "prior": {"choices": KINDS, "help": "for PEST: normal, the default; uniform; or covariance, to ignore ies_par_en"},
    "robust": {"action": "store_true", "help": "for PEST: errors with heavy tails, so that bad data pull less"},
}
_OF_THE_MACHINE = ("workers", "scheduler", "timeout")


def _sampler_name(text: str) -> str:
    """DreamKZS, dream_kzs and dream-kzs are all the same."""
    letters = "".join(filter(str.isalnum, text.lower()))
    return next((name for name in _SAMPLERS if name.replace("-", "") == letters), text)


def _parsers(
    with_help: bool, taken: Collection[str] = (), chosen: str = "run"
) -> tuple[argparse.ArgumentParser, argparse.ArgumentParser]:
    """The whole command's, and the `chosen` subcommand's.

    Without help, they serve for a first look, before the case and the flags that it has `taken` are known.
    """
    parser = argparse.ArgumentParser(prog="kzs", description="Sample the posterior of a Bayesian inverse problem.")
    parser.add_argument("--version", action="version", version=version("kzs-jax"))
    commands = parser.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="sample a case or your own problem", add_help=with_help, allow_abbrev=False)
    run.add_argument(
        "source",
        nargs="?",
        metavar="CASE|file.py:name|case.pst",
        help=f"cases: {', '.join(sources.installed_cases())}",
    )
    run.add_argument(
        "--sampler",
        type=_sampler_name,
        choices=list(_SAMPLERS),
        help="default: chosen by trial; or exact-kalman if --chains, --warmup, --draws or --thin is set",
    )
    run.add_argument("--chains", type=int)
    run.add_argument("--warmup", type=int, help="generations of warm-up")
    run.add_argument("--thin", type=int, default=1, help="keep every THINth draw")
    run.add_argument("--draws", type=int, help="generations after warm-up")

    rivals = commands.add_parser(
        "compare",
        help="compare noise models on a record",
        description="Fit a case under several noise models, and compare them. To choose those: --noise gaussian,ar1",
        add_help=with_help,
        allow_abbrev=False,
    )
    rivals.add_argument("source", nargs="?", metavar="CASE|file.py:name", help="hmodel, or a function of noise")
    rivals.set_defaults(sampler=None, thin=1, **dict.fromkeys(_LENGTHS))
    for command in (run, rivals):
        command.add_argument("--out", type=Path, metavar="DIR", help="default: a new folder under kzs-out")
        command.add_argument("--overwrite", action="store_true", help="replace a run in the folder")
        command.add_argument("--seed", type=int, default=0, help="the sampler's key, and a case's seed")
        command.add_argument("--float32", action="store_true", help="default on a TPU, and on a GPU if it is enough")
        for name, settings in _YIELDING_FLAGS.items():
            if name not in taken and (command is run or name not in pest.FLAGS):
                command.add_argument(f"--{name}", **(settings if with_help or "action" in settings else {"nargs": "?"}))
        command.set_defaults(**dict.fromkeys(_YIELDING_FLAGS))

    more = commands.add_parser("resume", help="finish a stopped run, or extend a finished one")
    summary = commands.add_parser("summary", help="print the summary of a saved run")
    plot = commands.add_parser("plot", help="draw a saved run")
    for command in (more, summary, plot):
        command.add_argument("run", type=Path, metavar="RUN", help="a run's folder, or a saved result")
    more.add_argument("--draws", type=int, help="generations to add")
    for command in (run, rivals, more):
        command.add_argument(
            "--max-evaluations", type=int, metavar="N", help="sample to the targets, within N model runs"
        )
        rhat, ess = ("1.01 by default", "default 400") if command is not more else ["default: the run's own"] * 2
        command.add_argument("--target-rhat", type=float, metavar="R", help=f"with --max-evaluations; {rhat}")
        command.add_argument("--target-ess", type=float, metavar="N", help=ess)
        command.add_argument("--checkpoint-seconds", type=float, default=60.0, metavar="S")
        command.add_argument("--quiet", action="store_true", help="no progress bar")
    for name in _OF_THE_MACHINE:
        more.add_argument(f"--{name}", **_YIELDING_FLAGS[name]).help = "for PEST; default: as the run began"
    more.add_argument("--thoroughness", **_YIELDING_FLAGS["thoroughness"])
    more.add_argument("--batch", type=int, metavar="N", help="the most model runs at once, as on a smaller device")
    summary.add_argument("--rows", type=int, default=20, help="the most parameters to list")
    plot.add_argument("--out", type=Path, metavar="PNG", help="default: plot.png beside the result")
    plot.add_argument("--overwrite", action="store_true")
    plot.add_argument("--with-model", action="store_true", help="also run the model's code, to draw the fit")
    return parser, commands.choices[chosen]


def _keep_compiled_programs() -> None:
    """In the user's cache folder, unless JAX has been told where, or told not to."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "kzs_jax")
        try:
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(cache))
    # A run is many small programs, which JAX would not think worth keeping.
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _until(arguments: argparse.Namespace, needs_cap: bool = True) -> dict[str, Any] | None:
    given = {"max_evaluations": arguments.max_evaluations, "rhat": arguments.target_rhat, "ess": arguments.target_ess}
    given = {name: value for name, value in given.items() if value is not None}
    if needs_cap and given and arguments.max_evaluations is None:
        raise ValueError("A target needs a cap on model runs. Add --max-evaluations N.")
    return given or None


def _method(arguments: argparse.Namespace, case: Case) -> dict[str, Any]:
    """The request's entries on how to sample. Bad settings are refused here, before the folder is touched."""
    given = {name: getattr(arguments, name) for name in _LENGTHS if getattr(arguments, name) is not None}
    checking = {} if arguments.thoroughness is None else {"thoroughness": arguments.thoroughness}
    if checking:
        require_positive(arguments.thoroughness, "--thoroughness")
    if arguments.sampler is None and not given and arguments.thin == 1:
        goal = _until(arguments, needs_cap=False) or {}
        if "max_evaluations" in goal:
            # That flag means the same targets for every method.
            goal = dataclasses.asdict(Until(**goal))
        targets(**goal)
        batch = {} if arguments.batch is None else {"batch": require_count(arguments.batch, "--batch", 1)}
        return {"sampler": _INFER, "settings": {"key": arguments.seed, **goal, **batch, **checking}, "until": None}
    if arguments.batch is not None:
        raise ValueError("With a sampler or a length, each chain makes one run at a time. Use --chains, not --batch.")
    lengths, until = dict(case.lengths) if arguments.sampler in (None, "exact-kalman") else {}, _until(arguments)
    if until is not None:
        lengths.pop("draws", None)
    lengths |= given
    chains, warmup, draws = map(lengths.get, _LENGTHS)
    make_plan(case.problem, _sampler(arguments.sampler), chains, warmup, draws, arguments.thin)
    settings = {"key": arguments.seed, "thin": arguments.thin, **lengths, **checking}
    return {"sampler": arguments.sampler, "settings": settings, "until": until}


def _sampler(name: str | None) -> Sampler | None:
    return None if name is None else _SAMPLERS[name]


def _print_notes(case: Case) -> None:
    """Even with --quiet, and at once, so that a misread file is seen before the wait for a run."""
    for line in case.notes:
        print(line, flush=True)


def _pest_options(arguments: argparse.Namespace, source: str) -> dict[str, Any]:
    given = {name: value for name in pest.FLAGS if (value := getattr(arguments, name, None)) is not None}
    if given and not sources.is_control_file(source):
        raise ValueError(
            f"--{next(iter(given))} is for a PEST control file. In a problem of your own, choose the priors yourself, "
            "and give kzs.ExternalModel an executor and a timeout."
        )
    return given


def _read(first_look: argparse.Namespace, words: Sequence[str]) -> tuple[argparse.Namespace, Any, dict[str, Any]]:
    """The arguments, what their source names, and the options for that."""
    precision.set_precision(precision.begins_in_float32(first_look.float32, first_look.float64))
    # A case brings flags of its own, so the words are read again once it is found.
    source = first_look.source
    found = None if source is None else sources.find(source)
    parser, command = _parsers(with_help=True, taken=sources.arguments_of(found), chosen=first_look.command)
    names = sources.add_options(command, found)
    arguments = parser.parse_args(words)
    if source is None:
        command.error("name a case, file.py:name" + " or a PEST control file" * (first_look.command == "run"))
    given = {name: getattr(arguments, "seed" if name == "seed" else f"case_{name}") for name in names}
    options = {name: value for name, value in given.items() if value is not None} | _pest_options(arguments, source)
    return arguments, found, options


def _run(first_look: argparse.Namespace, words: Sequence[str]) -> int:
    arguments, found, options = _read(first_look, words)
    source, title = sources.named(first_look.source)
    out = folder.choose(arguments.out, title, arguments.overwrite)
    cap = arguments.max_evaluations
    if cap is not None and sources.is_control_file(source):
        arguments.max_evaluations = pest_runs.sampler_cap(cap)
    if (files := many.files_of(found, options)) is not None:
        return _run_many(arguments, {"source": source, "options": options, "files": files}, out)
    case = sources.build(found, options)
    if not first_look.float64:
        case = precision.for_this_device(case, lambda: sources.build(sources.find(source), options))
    _print_notes(case)
    request = {
        "source": source,
        "options": options,
        "float32": precision.is_float32(),
        "cap": cap,
        **_method(arguments, case),
    }
    folder.write_request(out, request)
    with _own_runs(out, case, request) as runs:
        try:
            result = _start(case, request, out, arguments, runs)
        except Exception:
            # A run that was refused leaves nothing behind, so that the corrected command can use the folder.
            if not (out / folder.RESULT).exists():
                (out / folder.REQUEST).unlink()
                (out / pest_runs.FILE).unlink(missing_ok=True)
                if not any(out.iterdir()):
                    out.rmdir()
            raise
        return _conclude(out, result, case, runs)


def _compare(first_look: argparse.Namespace, words: Sequence[str]) -> int:
    arguments, found, options = _read(first_look, words)
    source, title = sources.named(first_look.source)
    noises = compare.noises_of(found, options, first_look.source)
    out = folder.choose(arguments.out, f"{title}-compared", arguments.overwrite)
    request: dict[str, Any] = {"source": source, "options": options, compare.NOISES: noises}
    cases = compare.cases_of(request)
    case = cases[first := noises[0]]
    if not first_look.float64 and precision.for_this_device(case, lambda: compare.cases_of(request)[first]) is not case:
        cases = compare.cases_of(request)
    request |= {"float32": precision.is_float32(), **_method(arguments, case)}
    compare.write_requests(out, request, arguments.overwrite)
    compare.carry_on(out, request, cases, lambda run, case, own: _start(case, own, run, arguments, None))
    return 0


def _basins(request: dict[str, Any]) -> many.Basins:
    return many.Basins(sources.find(request["source"]), request["options"], request["files"])


def _run_many(arguments: argparse.Namespace, request: dict[str, Any], out: Path) -> int:
    name, case = next(iter((basins := _basins(request)).read.items()))
    if (method := _method(arguments, case))["sampler"] != _INFER:
        raise ValueError("For a folder of records the moves and lengths are chosen by trial. Leave out those flags.")
    if not arguments.float64 and precision.for_this_device(case, lambda: basins.build(name)) is not case:
        basins = _basins(request)
    folder.write_request(out, request := request | {"float32": precision.is_float32(), **method})
    return _carry_on_many(arguments, request, out, basins)


def _carry_on_many(arguments: argparse.Namespace, request: dict[str, Any], out: Path, basins: many.Basins) -> int:
    print(*basins.notes, sep="\n", flush=True)
    files, saving = request["files"], _saving(out, arguments)
    if not (out / folder.RESULT).exists():
        results = infer_many(basins.problem, files, labels=files, **request["settings"], **saving)
    else:
        until, results = _until(arguments), load(out / folder.RESULT)
        options = {"batch": arguments.batch, "thoroughness": arguments.thoroughness, "until": until and Until(**until)}
        results = resume(basins.problem, results, arguments.draws, **options, **saving)
    many.report(out, results, basins)
    if not results.finished:
        print(f"Stopped. To carry on: kzs resume {out}", file=sys.stderr)
        return _INTERRUPTED
    if last_write_failed(out / folder.RESULT):
        raise OSError(f"The finished run could not be saved in {out}. Free some space, then: kzs resume {out}")
    return 0


@contextlib.contextmanager
def _own_runs(out: Path, case: Case | None, request: dict[str, Any]) -> Iterator[Runs | None]:
    if not isinstance(case, pest.PestCase):
        yield None
        return
    with outages.told_plainly(out), contextlib.closing(Runs(out, case.reading, request.get("cap"))) as runs:
        yield runs


def _saving(out: Path, arguments: argparse.Namespace) -> dict[str, Any]:
    return {
        "checkpoint": out / folder.RESULT,
        "checkpoint_seconds": arguments.checkpoint_seconds,
        "progress": not arguments.quiet,
    }


def _start(case: Case, request: dict[str, Any], out: Path, arguments: argparse.Namespace, runs: Runs | None) -> Result:
    if runs is not None:
        runs.begin(is_infer=request["sampler"] == _INFER)
    settings, until = request["settings"] | _saving(out, arguments), request["until"] and Until(**request["until"])
    with sources.advising_on(request["source"]):
        if request["sampler"] == _INFER:
            return infer(case.problem, **settings)
        return sample(case.problem, sampler=_sampler(request["sampler"]), until=until, **settings)


def _conclude(out: Path, result: Result, case: Case, runs: Runs | None) -> int:
    record = record_of(result)
    if not result.finished:
        # An earlier report is whole, and this one would not be.
        if record.kept_draws and not (out / folder.SUMMARY).exists():
            folder.report(out, result, case, runs)
        print(f"Stopped. To carry on: kzs resume {out}", file=sys.stderr)
        return _INTERRUPTED
    if last_write_failed(out / folder.RESULT):
        print(folder.summary_of(result, out))
        raise OSError(f"The finished run could not be saved in {out}. Free some space, then: kzs resume {out}")
    folder.report(out, result, case, runs)
    if not record.kept_draws and record.goal.draws != 0:
        print(
            f"kzs: no answer: the run has no draws. Allow more: kzs resume {out} --max-evaluations N", file=sys.stderr
        )
        return _NO_ANSWER
    if precision.is_float32() and record.kept_draws and rounding(record):
        print("Float32 was too coarse for this posterior. Run it again with --float64.", file=sys.stderr)
    return 0


def _rebuild(out: Path, arguments: argparse.Namespace) -> tuple[Case, dict[str, Any]]:
    request = folder.read_request(out)
    precision.set_precision(request["float32"])
    source, options = request["source"], request["options"]
    given = _pest_options(arguments, source)
    if sources.is_control_file(source):
        options = pest.resumed_options(request, given)
    return sources.build(sources.find(source), options), request


def _resume(arguments: argparse.Namespace) -> int:
    out, until = folder.folder_of(arguments.run), _until(arguments)
    if arguments.batch is not None:
        require_count(arguments.batch, "--batch", 1)

    def carried_on(run: Path, case: Case, request: dict[str, Any], runs: Runs | None = None) -> Result:
        if (run / folder.RESULT).exists():
            result = load(run / folder.RESULT)
        # A run killed before its first checkpoint has nothing to lose, and begins again.
        elif not (result := _start(case, request, run, arguments, runs)).finished:
            return result
        has_new_goal = arguments.draws is not None or until is not None
        if result.finished and not has_new_goal and arguments.thoroughness is None:
            return result
        if runs is not None and (left := runs.carry_on(arguments.max_evaluations, has_new_goal)) and until:
            until["max_evaluations"] = left
        options = {"batch": arguments.batch, "thoroughness": arguments.thoroughness, "until": until and Until(**until)}
        longer = resume(case.problem, result, arguments.draws, **options, **_saving(run, arguments))
        if runs is not None:
            runs.settle(longer.evaluations - result.evaluations)
        return longer

    precision.set_precision((request := folder.read_request(out))["float32"])
    if "files" in request:
        return _carry_on_many(arguments, request, out, _basins(request))
    if compare.NOISES in request:
        compare.carry_on(out, request, compare.cases_of(request), carried_on)
        return 0
    case, request = _rebuild(out, arguments)
    _print_notes(case)
    with _own_runs(out, case, request) as runs:
        return _conclude(out, carried_on(out, case, request, runs), case, runs)


def _plot(arguments: argparse.Namespace) -> int:
    result, out = load(folder.result_of(arguments.run)), folder.folder_of(arguments.run)
    path = arguments.out or out / "plot.png"
    if path.exists() and not arguments.overwrite:
        raise FileExistsError(f"{path} already exists. Choose another --out, or add --overwrite.")
    if isinstance(result, Results):
        many.draw(path, result)
        print(f"Wrote {path}")
        return 0
    case, request = _rebuild(out, arguments) if arguments.with_model else (None, {})
    with _own_runs(out, case, request) as runs:
        if isinstance(case, pest.PestCase) and runs is not None and record_of(result).kept_draws:
            periods = pest_report.periods_of(case, pest_report.ensemble_of(result, case, runs))
        else:
            periods = periods_of(case, record_of(result))
    folder.draw(path, result, case, periods)
    print(f"Wrote {path}")
    return 0


def _dispatch(words: Sequence[str]) -> int:
    _keep_compiled_programs()
    parser, _ = _parsers(with_help=False)
    arguments, _ = parser.parse_known_args(words)
    if arguments.command in ("run", "compare"):
        return (_run if arguments.command == "run" else _compare)(arguments, words)
    arguments = parser.parse_args(words)
    if arguments.command != "resume" and compare.is_comparison(arguments.run):
        print(compare.saved_summary(arguments.run, arguments.command), end="")
        return 0
    if arguments.command == "summary":
        print(folder.summary_of(load(folder.result_of(arguments.run)), folder.folder_of(arguments.run), arguments.rows))
        return 0
    return _resume(arguments) if arguments.command == "resume" else _plot(arguments)


def main(words: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if words is None else words
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Job schedulers end a run with SIGTERM, which should save it as Ctrl-C does. A job started in the
    # background inherits an ignored SIGINT, which would swallow that.
    handlers: dict[int, Any] = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: lambda *_: signal.raise_signal(signal.SIGINT),
    }
    previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}

    def tell(kind: str, message: object) -> None:
        is_control_file = any(map(sources.is_control_file, words))
        print(f"kzs: {kind}: {in_flags(str(message), is_control_file=is_control_file)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", message="Stopped after")
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            return _dispatch(words)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (ValueError, TypeError, OSError, MemoryError, ModuleNotFoundError) as error:
        tell("error", f"{error}{_place_in_users_file(error, words)}")
        return _BAD_INPUT
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _place_in_users_file(error: BaseException, words: Sequence[str]) -> str:
    files = {str(parts[0]) for parts in map(sources.split_file, words) if parts}
    frames = [
        frame for cause in (error, error.__cause__) if cause for frame in traceback.extract_tb(cause.__traceback__)
    ]
    places = [
        f"\n  at {frame.filename}, line {frame.lineno}: {frame.line}" for frame in frames if frame.filename in files
    ]
    return places[-1] if places else ""
