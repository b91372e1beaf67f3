"""Runs the vignettes in full, and writes each one's page and figures to docs/vignettes/.

python vignettes/build.py [NAME ...] [--out FOLDER [--quick] [--simulated]]
"""

import argparse
import contextlib
import io
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

HERE = Path(__file__).resolve().parent
NAMES = ("quickstart", "workflow", "survey", "disease", "downscaling")
NAMES += ("census", "columbus", "simulation")


def run_cell(code: str, scope: dict) -> str:
    """Return what the code prints, and its warnings."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.showwarning = lambda message, kind, *_, **__: print(f"{kind.__name__}: {message}")
        exec(compile(code, scope["__file__"], "exec"), scope)
    return "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())


def save_figure(number: int, path: Path) -> None:
    """Save with a palette, which makes a map a third of the size."""
    pyplot.figure(number).savefig(buffer := io.BytesIO(), dpi=90)
    pyplot.close(number)
    Image.open(buffer).convert("RGB").quantize(256).save(path, optimize=True)


def render(name: str, folder: Path) -> None:
    script = HERE / f"{name}.py"
    scope, blocks, figures = {"__name__": "__main__", "__file__": str(script)}, [], 0
    for cell in re.split(r"(?m)^# %%", script.read_text(encoding="utf-8"))[1:]:
        kind, _, body = cell.partition("\n")
        if "[markdown]" in kind:
            blocks.append(re.sub(r"(?m)^# ?", "", body).strip())
            continue
        blocks.append(f"```python\n{body.strip()}\n```")
        if printed := run_cell(body, scope):
            blocks.append(f"```text\n{printed}\n```")
        for number in pyplot.get_fignums():
            figures += 1
            save_figure(number, folder / f"{name}-{figures}.png")
            blocks.append(f"![Figure {figures}]({name}-{figures}.png)")
    blocks.append(f"Built from [vignettes/{name}.py](../../vignettes/{name}.py).")
    (folder / f"{name}.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=NAMES, help=", ".join(NAMES))
    parser.add_argument("--quick", action="store_true", help="few replicates; needs --out")
    parser.add_argument("--simulated", action="store_true", help="made-up census; needs --out")
    parser.add_argument("--out", type=Path, help="by default docs/vignettes")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"there is no vignette {unknown.pop()!r}")
    if (options.quick or options.simulated) and options.out is None:
        parser.error("the pages in docs/ are of full runs, so give another folder with --out")
    folder = (options.out or HERE.parent / "docs" / "vignettes").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    if data := os.environ.get("GWSELECT_DATA"):
        os.environ["GWSELECT_DATA"] = str(Path(data).expanduser().resolve())
    pyplot.switch_backend("agg")
    sys.argv[1:] = ["--quick" if options.quick else "--full"] + ["--simulated"] * options.simulated
    # Some vignettes write files where they are run.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in options.names:
            with warnings.catch_warnings():
                render(name, folder)


if __name__ == "__main__":
    main()
