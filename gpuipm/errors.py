"""The errors that gpuipm raises on purpose."""

from types import ModuleType

from gpuipm import lazy


class InputError(ValueError):
    """A problem, file or option that cannot be used. The message names the cause."""


class BackendError(RuntimeError):
    """CUDA was asked for and cannot be used. The message says what to do about it."""


class TooLargeError(InputError):
    """Work that is refused before it starts, since it cannot fit in memory."""


class UnboundedFlowError(InputError):
    """A path of infinite capacities joins the source to the sink."""


def require(module: str, extra: str) -> ModuleType:
    """The module, or an ImportError that says how to install it."""
    try:
        return lazy.load(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'In a checkout of gpuipm, run pip install ".[{extra}]"'
        ) from None
