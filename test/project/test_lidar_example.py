"""examples/lidar_front_end.py, alone and with the node as its back end.

To print the errors of other drives, or to draw the manual's plot again:

    RCD_LIDAR_DRIVES="ring:1 eight:2" scripts/test test/project/test_lidar_example.py -k drift -s
    RCD_LIDAR_PLOT=docs/lidar.png scripts/test test/project/test_lidar_example.py -k drift
"""

import os
import runpy
import signal

import numpy as np
import pytest

pytest.importorskip("kiss_icp", reason="needs kiss-icp: install the `lidar` extra")
pytest.importorskip("map_closures", reason="needs map_closures: install the `lidar` extra")

from lidar_slam import EXAMPLE, POINT, Lidar, cloud_message, plot, run_slam, scan_message
from lidar_town import Drive

DRIVES = os.environ.get("RCD_LIDAR_DRIVES", "ring:0").split()  # Each is a route and a seed.
XYZ = [("x", "<f4"), ("y", "<f4"), ("z", "<f4")]


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(EXAMPLE))


@pytest.mark.slow
@pytest.mark.parametrize("name", DRIVES)
def test_closures_take_out_most_of_the_drift(live, name):
    route, seed = name.split(":")
    result = run_slam(live, Drive(route, int(seed)))
    before, after = result.error(result.odometry), result.error(result.corrected)
    report = live.report()
    print(
        f"\n{name}: {result.closures} closures, {report['rejected']} rejected; "
        f"error {before:.2f} m, corrected {after:.2f} m"
    )
    if path := os.environ.get("RCD_LIDAR_PLOT"):
        plot(result, path)
    assert before > 0.5
    assert after < before / 2
    assert report["level"] == "ok", live.log


@pytest.mark.slow
def test_it_outlives_bad_clouds_and_starts_afresh_when_a_bag_loops(live):
    drive = Drive("ring", 0)
    lidar = Lidar(live)
    lidar.repeat_until(scan_message(drive, 0), lambda: lidar.odometry)
    lidar.publish(cloud_message(np.zeros((32, 360), POINT), seconds=0.05))  # A covered sensor.
    lidar.send(scan_message(drive, number) for number in range(1, 15))
    assert "ignored the cloud @1712345678.050000000: only 0 of its points" in live.log
    last = lidar.odometry[-1]
    assert (last.header.frame_id, last.child_frame_id) == ("odom_lidar", "lidar")
    (start, end), _ = drive.poses(drive.stamps[[0, 14]])
    assert last.pose.pose.position.x == pytest.approx(end[0] - start[0], rel=0.15)

    lidar.send([scan_message(drive, 0)])
    assert "time ran backwards" in live.log
    assert lidar.odometry[-1].pose.pose.position.x == 0.0
    lidar.process.send_signal(signal.SIGINT)
    assert lidar.process.wait(60) == 0, live.log


@pytest.mark.slow
def test_a_closure_is_refined_and_another_place_is_refused(example):
    drive = Drive("ring", 0)
    closer = example["LoopCloser"](max_range=100.0)

    def true_pose(number):
        positions, rotations = drive.poses(drive.stamps[[number]])
        return np.vstack([np.column_stack([rotations.as_matrix()[0], positions[0]]), (0, 0, 0, 1)])

    def local_map(middle):
        stretch = range(middle - 15, middle + 15)
        points = example["transformed"](np.linalg.inv(true_pose(middle)), drive.survey(stretch))
        points = example["voxel_down_sample"](points, 0.5)
        return example["LocalMap"](None, points, example["above_ground"](points, 1.0))

    old, near, elsewhere = local_map(60), local_map(71), local_map(300)
    truth = np.linalg.inv(true_pose(60)) @ true_pose(71)
    proposed = truth.copy()
    proposed[:3, 3] += (0.6, -0.5, 0.3)
    refined = closer._refined(old, near, proposed)
    assert refined == pytest.approx(truth, abs=0.1)
    assert closer._overlap(old, near, refined) > example["LEAST_OVERLAP"]
    refined = closer._refined(old, elsewhere, np.eye(4))
    assert closer._overlap(old, elsewhere, refined) < example["LEAST_OVERLAP"]


@pytest.mark.parametrize(
    "layout, time_field, row_padding",
    [
        (POINT, "t", 0),
        ([("time", "<f4"), ("z", "<f8"), ("ring", "<u4"), ("y", "<f8"), ("x", "<f8")], "time", 0),
        ([("x", ">f4"), ("y", ">f4"), ("z", ">f4"), ("timestamp", ">f8")], "timestamp", 5),
    ],
    ids=["padded points", "unaligned doubles", "big-endian with padded rows"],
)
def test_clouds_are_read_by_their_fields(example, layout, time_field, row_padding):
    grid = np.zeros((2, 2), layout)
    grid["x"] = [[1, np.nan], [3, 4]]
    grid["y"] = [[5, 6], [7, 8]]
    grid["z"] = [[9, 10], [np.inf, 12]]
    grid[time_field] = [[20, 21], [22, 23]]
    points, times = example["read_cloud"](cloud_message(grid, row_padding=row_padding))
    assert points.tolist() == [[1, 5, 9], [4, 8, 12]]
    assert times.tolist() == [20, 23]


@pytest.mark.parametrize("times", [None, [0, 0], [1, np.nan]], ids=["none", "constant", "NaN"])
def test_times_that_cannot_deskew_are_left_out(example, times):
    grid = np.ones((1, 2), XYZ if times is None else [*XYZ, ("time", "<f4")])
    if times is not None:
        grid["time"] = times
    points, found = example["read_cloud"](cloud_message(grid))
    assert (points.shape, found.shape) == ((2, 3), (0,))


def test_a_malformed_cloud_is_refused(example):
    with pytest.raises(ValueError, match=r"x, y and z, and has \['x', 'y'\]"):
        example["read_cloud"](cloud_message(np.ones((1, 2), XYZ[:2])))
    cloud = cloud_message(np.ones((1, 2), XYZ))
    cloud.data.pop()
    with pytest.raises(ValueError, match="23 bytes for 1x2 points"):
        example["read_cloud"](cloud)
    cloud = cloud_message(np.ones((2, 2), XYZ))
    cloud.row_step = 0
    with pytest.raises(ValueError, match="row_step of 0 is too short"):
        example["read_cloud"](cloud)
