"""ROS 1 and ROS 2 bags, through rosbags: no ROS and no message packages needed."""
