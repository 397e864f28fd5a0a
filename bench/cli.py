"""Measure blarank-gpu beside its peers, on every backend and device present.

Suites that are run separately into one folder are reported together, each from its latest run.
"""

import argparse
import time
import traceback
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from .common.settings import Settings
from .common.tables import describe_error, skipped
from .measuring.targets import Target, select_targets
from .problems.data import default_folder
from .report.machine import describe_machine
from .report.markdown import render_machine, render_report, render_table
from .report.plots import draw_plots
from .report.results import Results, SuiteRun, load_results, save_results
from .suites import DEFAULT_SUITES, SUITES, run_suite


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    quick, repeats = arguments.quick, arguments.repeats
    folder = arguments.output or Path("bench-results", "quick" if quick else "full")
    if unknown := [name for name in arguments.suites if name not in SUITES]:
        parser.error(f"no suite is named {unknown[0]!r}: choose from {', '.join(SUITES)}")
    if repeats is not None and repeats < 1:
        parser.error(f"--repeats must be at least 1, got {repeats}")
    try:
        targets = select_targets(arguments.only)
        results = load_results(folder)
        if arguments.redraw and not results:
            parser.error(f"{folder} holds no results to redraw")
        folder.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    names = [] if arguments.redraw else arguments.suites or DEFAULT_SUITES
    settings = Settings(quick, repeats or (1 if quick else 5), arguments.data)
    try:
        if names:
            _measure(names, settings, targets, results, folder)
    finally:
        _write_report(results, folder, draw_plots(results, folder))
        print(f"Results are in {folder}")
    return 0 if all(results[name].finished for name in names) else 1


def _parser() -> argparse.ArgumentParser:
    listing = "\n".join(f"  {name:10}{summary}" for name, summary in SUITES.items())
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description=__doc__,
        epilog=f"suites:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help="default: all but large")
    add("--quick", action="store_true", help="small sizes, about a minute in all")
    add("--repeats", type=int, metavar="N", help="turns per contender (default: 5, or 1 if quick)")
    add("--output", type=Path, metavar="DIR", help="default: bench-results/full or /quick")
    add(
        "--data",
        type=Path,
        default=default_folder(),
        metavar="DIR",
        help="real data (default: $BLARANK_TEST_DATA, then ../shared/data beside the checkout)",
    )
    add(
        "--only",
        action="append",
        default=[],
        metavar="BACKEND:DEVICE",
        help="run this library only there, such as numpy:cpu or torch:cuda; may be repeated",
    )
    add("--redraw", action="store_true", help="only rewrite the report and plots from the JSON")
    return parser


def _measure(
    names: Sequence[str], settings: Settings, targets: list[Target], results: Results, folder: Path
) -> None:
    machine = describe_machine()
    print(render_machine(machine), end="\n\n", flush=True)
    for name in names:
        started, start = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC", time.perf_counter()
        run = SuiteRun(started, settings.quick, settings.repeats, machine)
        try:
            for table in run_suite(name, settings, targets):
                print(render_table(table), end="\n\n", flush=True)
                run.tables.append(table)
                run.seconds = time.perf_counter() - start
                results[name] = run
                save_results(results, folder)
            run.finished = True
        except Exception as error:
            # The other suites are still worth having, and the exit status reports this one.
            traceback.print_exc()
            run.tables.append(skipped(f"the rest of {name}", describe_error(error)))
        results[name] = run
        save_results(results, folder)
        _write_report(results, folder, [])
        print(f"Suite {name} took {time.perf_counter() - start:.0f} s.\n", flush=True)


def _write_report(results: Results, folder: Path, pictures: list[str]) -> None:
    ordered = {name: results[name] for name in SUITES if name in results}
    (folder / "results.md").write_text(render_report(ordered, pictures), encoding="utf-8")
