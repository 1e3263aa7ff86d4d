"""Points of the central path, and the gradients of solutions.

The point at mu, which is the solution for mu = 0, meets

    P x + q + A'z = 0,    A x + s = b,    z = -mu F'(s),

where F is the cones' barrier. So with Phi = mu F''(s), a change of the data changes it by

    [ P      A'     ] [ dx ]   [ -(dq + dP x + dA'z) ]
    [ A  -inv(Phi)  ] [ dz ] = [      db - dA x      ].

That matrix is symmetric. Let (u, w) solve it for a loss's gradients in x and z. Then the loss has
the gradients -u in q, w in b, -(z u' + w x') in A, and -(u x' + x u') / 2 in P.

`engine/path.py` finds the point and (u, w) for small problems, and `large/` for the others.
"""
