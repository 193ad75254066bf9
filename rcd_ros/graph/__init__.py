"""The pose graph as data: how edges are checked, weighed, stored and copied.

An input passes through these files in turn:

    edge_builder    checks raw numbers, and derives weights from the stated noise (weights, noise)
    records         holds the result: `Edges`, `Poses` and the `GraphChange` of one message or file
    pose_graph      applies changes to the store, and says what each did
    store           is the one copy that changes (edge_index, repeats, allocation)
    copying         takes an immutable `Snapshot` of it, for a solve or a writer
    network         is the view of either that the solver's kernels read, with the summed `priors`
"""
