# The node's parameters, at their defaults. docs/node.md describes each one.
/**:
  ros__parameters:
    time_budget_ms: 20.0
    weights: information
    default_sigma: 0.02
    robust: false
    inlier_scale: 0.0
    rotations_only: false
    certify_share: 0.25
    publish_rate: 10.0
    positions: true
    frame_id: map
    graph_type: ""
    best_effort: false
    output_file: ""
    state_file: ""
    method: auto
    priors: true
    gravity_from_poses: false
    gravity_sigma: 0.05
    change_angle: 0.001
    change_distance: 0.01
    refine_poses: false
    odom_topic: ""
    keyframe_distance: 1.0
    keyframe_angle: 0.2
    publish_tf: true
    transform_timeout: 0.2
