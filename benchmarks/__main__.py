"""Measure jemto's figures. The status is 1 if one misses its bound, or a benchmark cannot run."""

import argparse
import subprocess
import sys
from pathlib import Path

from benchmarks import page, runner
from benchmarks.figures import Options
from benchmarks.processes import RELEASE


def _arguments(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"all by default: {', '.join(runner.NAMES)}")
    parser.add_argument("--quick", action="store_true", help=f"run {', '.join(runner.QUICK)}")
    parser.add_argument("--first-seed", type=int, default=0, help="1000 for tuning")
    parser.add_argument("--no-peers", action="store_true", help="leave out the peers that no bound needs")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="the folder for the results")
    purpose = parser.add_mutually_exclusive_group()
    purpose.add_argument("--publish", action="store_true", help="keep the results, and write docs/figures.md")
    purpose.add_argument("--record", action="store_true", help=f"measure release {RELEASE}, for the bounds")
    given = parser.parse_args(words)
    if unknown := [name for name in given.names if name not in runner.NAMES]:
        parser.error(f"no benchmark is called {', '.join(unknown)}; choose from {', '.join(runner.NAMES)}")
    if given.first_seed and (given.publish or given.record):
        parser.error("only figures on seeds from 0 are published or recorded")
    return given


def _keeps_its_bounds(name: str, given: argparse.Namespace) -> bool:
    if given.record:
        runner.record(name)
        return True
    result = runner.run(name, Options(given.first_seed, not given.no_peers))
    print(f"\n{name}, in {result['seconds']} s\n\n{page.table(result['figures'])}", flush=True)
    runner.write(runner.PUBLISHED if given.publish else given.out, name, result)
    if given.publish:
        page.PATH.write_text(page.text())
    return all(figure["kept"] for figure in result["figures"])


def main(words: list[str]) -> int:
    given, failures = _arguments(words), []
    for name in dict.fromkeys([*given.names, *runner.QUICK * given.quick] or runner.NAMES):
        try:
            failures += [] if _keeps_its_bounds(name, given) else [f"{name} misses a bound"]
        except subprocess.CalledProcessError:
            failures.append(f"{name} could not run")
    for failure in failures:
        print(failure, file=sys.stderr)
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
