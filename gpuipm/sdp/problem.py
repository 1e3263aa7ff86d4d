"""Where pickles of format 1 look for this class."""

from gpuipm.sdp.data.problem import SDP as SDP
