"""Builds the messages and bags that SLAM systems produce, apart from the code under test."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

MAP_GRAPH, MAP_DATA = "rtabmap_msgs/msg/MapGraph", "rtabmap_msgs/msg/MapData"
KIMERA, TOOLBOX = "pose_graph_tools_msgs/msg/PoseGraph", "slam_toolbox/msg/PoseGraph"
TRANSFORM, ODOMETRY = "geometry_msgs/msg/TransformStamped", "nav_msgs/msg/Odometry"
TF, IMU = "tf2_msgs/msg/TFMessage", "sensor_msgs/msg/Imu"
NEW_NODE, SWARM = "slam_toolbox/msg/NewNodeEvent", "cslam_common_interfaces/msg/PoseGraph"

DEFINITIONS = {
    "rtabmap_msgs/msg/Link": """int32 from_id
        int32 to_id
        int32 type
        geometry_msgs/Transform transform
        float64[36] information""",
    MAP_GRAPH: """std_msgs/Header header
        geometry_msgs/Transform map_to_odom
        int32[] poses_id
        geometry_msgs/Pose[] poses
        Link[] links""",
    "rtabmap_msgs/msg/Node": "int32 id\nfloat64 stamp\nuint8[] data",  # the real one has more
    MAP_DATA: "std_msgs/Header header\nMapGraph graph\nNode[] nodes",
    "pose_graph_tools_msgs/msg/PoseGraphNode": """std_msgs/Header header
        int32 robot_id
        uint64 key
        geometry_msgs/Pose pose""",
    "pose_graph_tools_msgs/msg/PoseGraphEdge": """std_msgs/Header header
        uint64 key_from
        uint64 key_to
        int32 robot_from
        int32 robot_to
        int32 type
        int32 ODOM = 0
        int32 REJECTED_LOOPCLOSE = 3
        geometry_msgs/Pose pose
        float64[36] covariance""",
    KIMERA: "std_msgs/Header header\nPoseGraphNode[] nodes\nPoseGraphEdge[] edges",
    "slam_toolbox/msg/GraphNode": "int32 node_id\ngeometry_msgs/Pose pose",
    "slam_toolbox/msg/GraphEdge": """int32 source_id
        int32 target_id
        geometry_msgs/Pose relative_pose
        float64[9] covariance""",
    TOOLBOX: "std_msgs/Header header\nGraphNode[] nodes\nGraphEdge[] edges",
    NEW_NODE: """int32 new_node_id
        builtin_interfaces/Time stamp
        geometry_msgs/Pose pose
        GraphEdge edge""",
    "cslam_common_interfaces/msg/MultiRobotKey": "uint32 robot_id\nuint32 keyframe_id",
    "cslam_common_interfaces/msg/RobotIds": "uint32[] ids",
    "cslam_common_interfaces/msg/PoseGraphValue": "MultiRobotKey key\ngeometry_msgs/Pose pose",
    "cslam_common_interfaces/msg/PoseGraphEdge": """MultiRobotKey key_from
        MultiRobotKey key_to
        geometry_msgs/Pose measurement
        float64[6] noise_std""",
    SWARM: """uint32 robot_id
        uint32 origin_robot_id
        RobotIds connected_robots
        PoseGraphEdge[] edges
        PoseGraphValue[] values
        uint32[] gps_values_idx
        sensor_msgs/NavSatFix[] gps_values
        uint32 nb_matches""",  # the real one has more for its logs
}
STORE = get_typestore(Stores.ROS2_HUMBLE)
for _name, _text in DEFINITIONS.items():
    STORE.register(get_types_from_msg(_text, _name))

STILL = ((0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 1.0))
STEP = ((1.0, 0.0, 0.5), (0.6, 0.0, 0.0, 0.8))
TURN = ((1.0, 2.0, 0.0), (0.0, 0.0, 0.6, 0.8))


def make(name, *values):
    return STORE.types[name if "/msg/" in name else f"geometry_msgs/msg/{name}"](*values)


def header(stamp=0, frame=""):
    return make("std_msgs/msg/Header", make("builtin_interfaces/msg/Time", stamp, 0), frame)


def pose(value):
    return make("Pose", make("Point", *value[0]), make("Quaternion", *value[1]))


def transform(value):
    return make("Transform", make("Vector3", *value[0]), make("Quaternion", *value[1]))


def flat(matrix, size=6):
    return np.zeros(size * size) if matrix is None else np.array(matrix, dtype=float).ravel()


def square(upper):
    matrix = np.zeros((6, 6))
    matrix[np.triu_indices(6)] = upper
    return matrix + np.triu(matrix, 1).T


def stamped(source, target, value=STEP, stamp=0):
    return make(TRANSFORM, header(stamp, str(source)), str(target), transform(value))


def odometry(source, target, value=STEP, covariance=None, stamp=0):
    zero = make("Vector3", 0.0, 0.0, 0.0)
    measured = make("PoseWithCovariance", pose(value), flat(covariance))
    twist = make("TwistWithCovariance", make("Twist", zero, zero), flat(None))
    return make(ODOMETRY, header(stamp, str(source)), str(target), measured, twist)


def attitude(node, quaternion, variances=(0, 0, 0)):
    rates = make("Vector3", 0.0, 0.0, 0.0), flat(None, 3)
    turn = make("Quaternion", *quaternion), flat(np.diag(variances))
    return make(IMU, header(0, str(node)), *turn, *rates, *rates)


def link(source, target, kind=0, value=STEP, information=None):
    return make("rtabmap_msgs/msg/Link", source, target, kind, transform(value), flat(information))


def map_graph(links, poses=None, map_to_odom=STILL, stamp=0):
    poses = poses or {}
    ids, values = np.array(list(poses), dtype=np.int32), [pose(p) for p in poses.values()]
    return make(MAP_GRAPH, header(stamp), transform(map_to_odom), ids, values, links)


def map_data(graph, stamps):
    data = np.arange(100, dtype=np.uint8)
    nodes = [make("rtabmap_msgs/msg/Node", node, stamp, data) for node, stamp in stamps.items()]
    return make(MAP_DATA, graph.header, graph, nodes)


def kimera_edge(source, target, kind=0, value=STEP, covariance=None, robots=(0, 0)):
    fields = (header(), source, target, *robots, kind, pose(value), flat(covariance))
    return make("pose_graph_tools_msgs/msg/PoseGraphEdge", *fields)


def kimera(edges, poses=None, robot=0):
    nodes = [
        make("pose_graph_tools_msgs/msg/PoseGraphNode", header(100 + k), robot, key, pose(value))
        for k, (key, value) in enumerate((poses or {}).items())
    ]
    return make(KIMERA, header(), nodes, edges)


def toolbox_edge(source, target, value=TURN, covariance=None):
    return make("slam_toolbox/msg/GraphEdge", source, target, pose(value), flat(covariance, 3))


def toolbox(edges, poses=None):
    nodes = [make("slam_toolbox/msg/GraphNode", n, pose(p)) for n, p in (poses or {}).items()]
    return make(TOOLBOX, header(), nodes, edges)


def new_node(node, value, edge=None, stamp=0):
    edge = edge or toolbox_edge(0, 0, STILL)
    return make(NEW_NODE, node, header(stamp).stamp, pose(value), edge)


def swarm_part(name, *values):
    return make(f"cslam_common_interfaces/msg/{name}", *values)


def swarm_edge(source, target, value=STEP, sigmas=(0.01, 0.01, 0.01, 0.1, 0.1, 0.1)):
    """Its ends are pairs of robot and keyframe."""
    keys = (swarm_part("MultiRobotKey", *end) for end in (source, target))
    return swarm_part("PoseGraphEdge", *keys, pose(value), np.array(sigmas))


def swarm(robot, edges, poses=None):
    values = [
        swarm_part("PoseGraphValue", swarm_part("MultiRobotKey", robot, key), pose(value))
        for key, value in (poses or {}).items()
    ]
    none = np.zeros(0, np.uint32)
    return make(SWARM, robot, 0, swarm_part("RobotIds", none), edges, values, none, [], 3)


def serialised(message):
    return bytes(STORE.serialize_cdr(message, message.__msgtype__))


def write_bag(path, topics, storage="mcap", compression=None):
    """`topics` maps a name to its messages."""
    writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for topic, messages in topics.items():
            name = messages[0].__msgtype__
            connection = writer.add_connection(topic, name, typestore=STORE)
            for number, message in enumerate(messages):
                writer.write(connection, 1000 + number, STORE.serialize_cdr(message, name))
    return path


def write_ros1_bag(path, topic, messages, compression=None):
    """In ROS 1's terms: a `seq` in each header, and RTAB-Map's former package and field names."""
    name = messages[0].__msgtype__
    store = get_typestore(Stores.ROS1_NOETIC)
    for defined, text in DEFINITIONS.items():
        store.register(get_types_from_msg(text, defined))
    definition, digest = store.generate_msgdef(name)
    for old, new in [
        ("from_id", "fromId"),
        ("to_id", "toId"),
        ("poses_id", "posesId"),
        ("map_to_odom", "mapToOdom"),
        ("rtabmap_msgs", "rtabmap_ros"),
    ]:
        definition = definition.replace(old, new)
    writer = rosbag1.Writer(path)
    if compression:
        writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
    with writer:
        former = name.replace("rtabmap_msgs", "rtabmap_ros")
        connection = writer.add_connection(topic, former, msgdef=definition, md5sum=digest)
        for number, message in enumerate(messages):
            writer.write(connection, 1000 + number, STORE.cdr_to_ros1(serialised(message), name))
    return path
