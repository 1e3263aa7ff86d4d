"""What all the solves of one call share: the options, one history, and one set of limits."""

from gpuipm.backend import Array
from gpuipm.progress import Monitor, StopReason
from gpuipm.sdp.options import Options
from gpuipm.sdp.result import SDPIteration


class Call:
    """`home` is an array that lives where the data did. A `monitor` has any earlier steps."""

    def __init__(
        self,
        options: Options,
        home: Array | None = None,
        monitor: Monitor[SDPIteration] | None = None,
    ) -> None:
        self.options, self.home = options, home
        self.monitor = monitor or Monitor[SDPIteration](
            verbose=options.verbose,
            callback=options.callback,
            time_limit=options.time_limit,
            max_iterations=options.max_iterations,
        )
        #: Why no more may be tried, once that is so.
        self.limit: StopReason | None = None

    def is_stopped(self) -> bool:
        """Whether a limit has been reached."""
        if self.limit is None and self.monitor.out_of_time:
            self.limit = StopReason.TIME_LIMIT
        return self.limit is not None

    @property
    def reason(self) -> StopReason:
        """Why it stopped, if it has proved nothing."""
        return self.limit or StopReason.STALLED
