"""The libraries of the ``tables`` extra, which are imported only when a format needs them."""

from importlib import import_module
from types import ModuleType


def require(module: str, package: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"{purpose} needs {package}: pip install {package}. The extra survey_ee[tables] has it. "
            "HTML, Markdown and CSV need nothing more."
        ) from None
