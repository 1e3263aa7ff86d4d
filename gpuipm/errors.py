"""The errors that gpuipm raises on purpose."""


class InputError(ValueError):
    """A problem, file or option that cannot be used. The message names the cause."""


class BackendError(RuntimeError):
    """CUDA was asked for and cannot be used. The message says what to do about it."""


class TooLargeError(InputError):
    """Work that is refused before it starts, since it cannot fit in memory."""


class UnboundedFlowError(InputError):
    """A path of infinite capacities joins the source to the sink."""
