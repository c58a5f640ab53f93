"""Run one benchmark study: `python benchmarks/run.py <study> [--quick]`.

A study is a module in `studies/` with a docstring and `main(quick)`. If it also defines
`add_arguments(parser)`, those options reach `main` as keywords.
"""

import argparse
import ast
import importlib
import os
import sys
from pathlib import Path

STUDIES = Path(__file__).parent / "studies"


def summaries() -> dict[str, str]:
    """Read each study's first docstring line without importing it: its peers may be absent."""
    return {
        path.stem: (ast.get_docstring(ast.parse(path.read_text("utf-8"))) or "").partition("\n")[0]
        for path in sorted(STUDIES.glob("[!_]*.py"))
    }


def main(argv: list[str]) -> None:
    """Parse the command line and run the study that it names."""
    studies = summaries()
    parser = argparse.ArgumentParser(
        description="Run one benchmark study. `run.py <study> --help` lists its options.",
        epilog="studies:\n" + "\n".join(f"  {name:22}{text}" for name, text in studies.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("study", choices=studies, metavar="study")
    name = parser.parse_args(argv[:1]).study

    study = importlib.import_module(f"studies.{name}")
    parser = argparse.ArgumentParser(
        prog=f"run.py {name}",
        description=study.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    if hasattr(study, "add_arguments"):
        study.add_arguments(parser)
    study.main(**vars(parser.parse_args(argv[1:])))


if __name__ == "__main__":
    # Every method is timed on one core. BLAS reads these when NumPy is first imported.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    main(sys.argv[1:])
