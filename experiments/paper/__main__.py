"""Run the paper's studies, or resume them, and write their tables and figures."""

import argparse
import importlib
import math
import re
import time
from pathlib import Path

import matplotlib

from experiments.paper.study import RECIPES, Study

STUDIES = ("weights", "success", "quadrature", "steady", "efficiency", "stability", "timing")
DOCS = Path(__file__).parents[2] / "docs"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"some of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="a few small cases of each")
    parser.add_argument("--folder", type=Path, default=Path("results"))
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=RECIPES, help="to measure")
    parser.add_argument("--minutes", type=float, default=math.inf, help="then report what there is")
    parser.add_argument("--publish", action="store_true", help="update docs/validation.md")
    options = parser.parse_args(arguments)
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no study is named {unknown.pop()}")
    matplotlib.use("Agg")
    folder = options.folder / "quick" if options.quick else options.folder
    folder.mkdir(parents=True, exist_ok=True)
    study = Study(folder, options.quick, options.recipes, time.time() + 60 * options.minutes)
    for name in options.studies or STUDIES:
        table, figure = importlib.import_module(f"experiments.paper.{name}").run(study)
        (folder / f"{name}.md").write_text(table + "\n")
        figure.savefig(folder / f"{name}.png", dpi=80)
        print(f"{name}\n{table}\n", flush=True)
        if options.publish:
            figure.savefig(DOCS / "figures" / f"paper-{name}.png", dpi=80)
            page, mark = DOCS / "validation.md", f"<!-- {name} -->"
            before, _, after = re.split(re.escape(mark), page.read_text())
            page.write_text(f"{before}{mark}\n\n{table}\n\n{mark}{after}")


if __name__ == "__main__":
    main()
