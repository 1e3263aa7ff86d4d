"""The CUDA back end and its launcher. Imports the top of `backend`, and `cpu`."""
