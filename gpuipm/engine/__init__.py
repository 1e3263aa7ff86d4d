"""One compiled primal-dual method, for small cone programs: alone, re-solved, or by the thousand.

    min x'P x / 2 + q'x + offset,  subject to  A x + s = b  with s in the cones.

`run.Engine` is the way in. It analyses a `Pattern` once, into a `Plan` of tables. `method` then
takes each problem from start to finish, in the language of `loops/teams`. Nothing here is
trusted: the callers check every answer.
"""
