"""surfbayes: task activation in fMRI on the cortical surface, by a spatial Bayesian GLM."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bids_app.api import Mesh, fit_glm, fit_group, load_fit

__all__ = ["Mesh", "fit_glm", "fit_group", "load_fit"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts at once.
    if name in __all__:
        from importlib import import_module

        return getattr(import_module("bids_app.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
