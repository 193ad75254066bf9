"""Tells false loop closures from true ones.

Each closure is compared with what all other kept edges predict, and is kept if it is then more
likely true than false. In the order in which to read them:

    model         how likely a loop is to be true, given by how much it fails to close
    scaled_edges  the edges in units that make any graph look alike
    runs          groups neighbouring closures that agree, to be judged as one
    triangles     finds the edges to start from where there is no odometry
    innovations   how far each run is from the prediction of all other kept edges
    verdict       one choice of edges, and its score
    rounds        add the likely runs and drop the unlikely, until nothing changes
    consensus     moves a node without odometry that hangs by wrong edges
    challengers   the rejected runs that have a case against a verdict
    search        tries those, and keeps the verdict of the highest score
    doubts        the warnings about a verdict
    selection     the entry points, `select` and `suspects`
"""
