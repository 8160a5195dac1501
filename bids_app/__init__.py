"""surfbayes: task activation in fMRI on the cortical surface, by a spatial Bayesian GLM."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bids_app.api import Mesh, fit_glm, fit_group, load_fit
    from bids_app.cli.workflow import init_surfbayes_wf

__all__ = ["Mesh", "fit_glm", "fit_group", "init_surfbayes_wf", "load_fit"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that the command line starts at once.
    if name in __all__:
        from importlib import import_module

        module = "cli.workflow" if name == "init_surfbayes_wf" else "api"
        if module != "api":
            import_module("bids_app.cli.environment").check_platform()
        return getattr(import_module(f"bids_app.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
