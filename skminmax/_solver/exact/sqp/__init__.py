"""Sequential quadratic programming (SQP), for the largest of many smooth convex functions.

It serves every `Smooth` problem. Each step minimises the highest tangent plus a quadratic, as in
Han, "Variable metric methods for minimizing a class of nondifferentiable functions" (1981). Every
point is feasible, and only a working set of the functions is evaluated between two passes.

===========  =================================================================
`model`      the working set
`level_set`  the minimisers as cutting planes, for the least-norm tie-break
`steps`      the iteration: damping, second-order corrections and line search
`duals`      the dual weights, and better ones where rounding stops the steps
`region`     one step's quadratic programme, within a ball and a polyhedron
`hessians`   the Lagrangian's Hessian, known or from BFGS updates
===========  =================================================================
"""

from .model import SmoothSet

__all__ = ["SmoothSet"]
