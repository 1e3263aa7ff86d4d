"""Where pickles of format 1 look for this class."""

from gpuipm.sdp.data.entries import Entries as Entries
