"""Whole poses from solved rotations. `estimate` runs these steps, and `pose_solution` offers them.

    positions        the linear solve for positions, where every edge has one weight
    gauge            turns and moves each component to its position fixes, and says what stays held
    position_fit     the linear solve with fixes, fixed vertices and edges that know only some axes
    refinement       Gauss-Newton on whole poses, and their covariances

`fixes` has the position priors. `terms` has what each edge and prior says to refinement,
`information` the matrices that weigh them, and `linearisation` their errors and derivatives.
`sums` adds up values by node.
"""
