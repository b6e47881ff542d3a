"""`python -m benchmarks [--quick] [PART ...]` prints a Markdown table. Run it on an idle machine."""

import argparse
import importlib

from threadpoolctl import threadpool_limits

SPEED = (
    "solver",
    "fast",
    "operators",
    "channels",
    "shrinking",
    "rank_one",
    "theory",
    "theories",
    "sweep",
    "store",
    "overhead",
    "startup",
    "report",
)
OTHERS = (
    "accuracy",
    "failures",
    "refinement",
    "comparison",
    "kills",
    "rivals",
    "default_solver",
    "recovery",
    "completion",
    "propagation",
    "propagation_large",
    "tables",
    "properties",
    "campaign",
    "phases",
    "agreement",
    "density",
    "experiments",
    "ranks",
    "rank_one_theory",
    "shrinking_large",
    "shrinking_lines",
    "stopping",
    "targets",
    "gauss_newton",
    "workers",
    "largest",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {' '.join(SPEED)}; also {' '.join(OTHERS)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, whose figures mean little")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*SPEED, *OTHERS}:
        parser.error(f"no part is named {', '.join(sorted(unknown))}: use {', '.join(SPEED + OTHERS)}")
    modules = [importlib.import_module(f"benchmarks.{part}") for part in options.parts or SPEED]
    print("| Measure | Result | Target | Detail |\n|---|---|---|---|")
    with threadpool_limits(1):
        for module in modules:
            for row in module.run(options.quick):
                print(f"| {row.measure} | {row.result} | {row.target} | {row.detail} |", flush=True)


if __name__ == "__main__":
    main()
