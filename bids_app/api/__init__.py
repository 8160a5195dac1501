"""The public Python names that take arrays. docs/python.md introduces them."""

from bids_app.api.fits import fit_glm, load_fit
from bids_app.api.groups import fit_group
from bids_app.api.mesh import Mesh

__all__ = ["Mesh", "fit_glm", "fit_group", "load_fit"]
