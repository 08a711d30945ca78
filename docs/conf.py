"""Settings of the manual."""

import os

import sc_droplasso

os.environ["TQDM_DISABLE"] = "1"  # Progress bars would litter the tutorials' output.

project = "sc-droplasso"
author = "The sc-droplasso developers"
copyright = f"2026, {author}"
release = sc_droplasso.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]
default_role = "literal"
html_theme = "furo"
html_title = f"sc-droplasso {release}"

autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
myst_enable_extensions = ["attrs_inline", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
if not os.environ.get("SC_DROPLASSO_SOURCE"):  # Building the manual must not download anything.
    nb_execution_excludepatterns = ["**/ready_made.ipynb"]
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_execution_in_temp = True
nb_merge_streams = True
