"""The manual as a site. From the repository's root: sphinx-build -W -c docs/site . site

The sources are the Markdown files where they lie, so that their links work with a site or without.
"""

import shutil
from pathlib import Path

from gwselect import __version__

project, release = "gwselect", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["*.md", "data/README.md", "docs/**"]
exclude_patterns = [".*", "site"]
myst_heading_anchors = 3
smartquotes = False  # It would turn the -- of a flag into a dash.

default_role = "code"
autodoc_typehints = "none"  # The docstrings say what an argument takes.
autodoc_class_signature = "separated"
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseException",
    "exclude-members": "__init__, __new__",
}
add_module_names = False
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"gwselect {release}"
html_show_copyright = html_copy_source = False

# The sidebar. A page that is missing here fails the build.
SECTIONS = {
    "Start here": "vignettes/quickstart vignettes/workflow coming-from glossary",
    "Models": "multiscale curves families models repeats svcp",
    "Data in": "input formulas files rasters",
    "Results out": "checks uncertainty results prediction saved-fits command-line",
    "Vignettes": "vignettes/README vignettes/survey vignettes/disease vignettes/downscaling "
    "vignettes/census vignettes/simulation vignettes/columbus",
    "Reference": "api site/functions site/results mathematics accuracy performance ../CHANGELOG "
    "../data/README",
    "Development": "architecture file-format ../CONTRIBUTING",
}


def add_sidebar(app, name, source):
    if name == root_doc:
        for caption, pages in SECTIONS.items():
            entries = "\n".join(f"docs/{page}" for page in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def add_index(app, error):
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", add_index)
