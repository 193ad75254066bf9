"""Plain odometry as one more source of graph changes, for the node and for a bag alike.

samples.py      one message's stamp, frames, pose and covariance
motion.py       the size of the motion between two poses, and interpolation
continuity.py   whether a sample continues the one before it, or follows a reset or a jump
keyframes.py    the keyframes and their odometry edges; the way in for all of this
step_noise.py   the weight of such an edge
track.py        the record of past samples, which carries a stamp to its keyframe
stamped.py      closures and attitudes that name the robot by a stamp, as `@1712345678.25`
correction.py   the transform from the odometry's frame to the map's
"""
