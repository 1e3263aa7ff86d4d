"""The method of `engine/path.py`, in array operations, for one problem of any size."""
