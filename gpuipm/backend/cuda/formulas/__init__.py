"""Running a function of whole arrays as one kernel, for `Backend.fuse`.

The function is called once for each shape of its arguments, on symbols in place of arrays. Sizes
and real numbers become the kernel's parameters, so one compilation serves most shapes.
"""
