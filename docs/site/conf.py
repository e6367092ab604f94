"""Sphinx's settings for `make docs`. Its sources are the checkout, so links read alike in both."""

import os
import sys
from importlib.metadata import version as installed_version
from pathlib import Path
from tempfile import TemporaryDirectory

from nbclient import NotebookClient
from traitlets.config import Config

sys.path.insert(0, str(Path(__file__).parent))
# Notebooks call the installed command, and never go online.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
os.environ["WANDB_MODE"] = "offline"
if os.name == "posix":  # Their kernels listen in a private folder, and not on a port.
    _sockets = TemporaryDirectory()
    NotebookClient.config = Config(KernelManager={"transport": "ipc", "ip": f"{_sockets.name}/k"})

project = html_title = "learned-motion"
release = installed_version("learned-motion")
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "contents",
    "docstrings",
    "reference",
    "offline",
]

root_doc = "README"
include_patterns = [
    "*.md",
    "benchmarks/*.md",
    "learned_motion/**/README.md",
    "checkpoints/*.md",
    "docs/**",
]
exclude_patterns = [".*", "**/.*", "build", "outputs", "docs/site"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_heading_anchors = 4
highlight_language = "text"

nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 600
nb_output_stderr = "remove"

add_module_names = False
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
python_use_unqualified_type_names = True
python_maximum_signature_line_length = 90
napoleon_use_ivar = True
napoleon_attr_annotations = napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]
