"""A generated town, a drive through it with a revisit, and a spinning lidar's scans on the way.

The town is flat ground with upright boxes on it: buildings, parked cars, poles and trees. A scan is
ray-cast column by column while the car moves and sways, so it is skewed as a real one is.

The lidar has one flaw besides noise: its encoder is off centre, so the azimuth that it reports is
wrong by `ENCODER_ERROR cos(azimuth)`. That makes scan matching drift in heading. Without it, the
odometry drifts by only about a metre on these drives, and mostly in height.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

# The corners that the car passes, in metres. Each route drives some streets twice.
ROUTES = {
    "ring": [(0, 0), (150, 0), (150, 100), (-20, 110), (-20, 0), (150, 0), (150, 40)],
    "eight": [(0, 0), (130, 0), (130, 110), (20, 110), (20, -100), (-90, -100), (-90, 0), (130, 0)],
    "return": [(0, 0), (220, 0), (300, 70), (220, 140), (150, 80), (150, 0), (-30, 0)],
}

SPEED = 15.0  # m/s
SWEEP_SECONDS = 0.1
SENSOR_HEIGHT = 1.8  # m
MAX_RANGE = 60.0  # m
RANGE_NOISE = 0.03  # m
ENCODER_ERROR = np.radians(0.25)
COLUMNS = 360
ELEVATIONS = np.radians(np.linspace(-22.0, 22.0, 32))

_ROAD_SPACING = 0.1  # m between the points of the road's centre line
_CORNER_ROUNDING = 8.0  # m
_SECONDS_TO_SPEED = 2.0
_SWAY = np.radians(0.5)


class Boxes(NamedTuple):
    centres: np.ndarray  # (n, 3)
    half_sizes: np.ndarray  # (n, 3)
    yaws: np.ndarray  # (n,)

    @property
    def radii(self):
        """Of the circles around their footprints."""
        return np.hypot(self.half_sizes[:, 0], self.half_sizes[:, 1])


class Drive:
    """`stamps` are the seconds at which the sweeps end, from 0."""

    def __init__(self, route, seed):
        self._seed = seed
        self._road = _centre_line(ROUTES[route])
        self._boxes = _town(self._road, np.random.default_rng(seed))
        seconds = len(self._road) * _ROAD_SPACING / SPEED
        self.stamps = np.arange(0.0, seconds, SWEEP_SECONDS)

    def poses(self, seconds):
        """The sensor's true (n, 3) positions, and its rotations. The car starts from rest."""
        seconds = np.maximum(seconds, 0.0)
        travelled = SPEED * (seconds + _SECONDS_TO_SPEED * np.expm1(-seconds / _SECONDS_TO_SPEED))
        along = np.arange(len(self._road)) * _ROAD_SPACING
        x, y, yaw = (np.interp(travelled, along, column) for column in self._road.T)
        pitch = _SWAY * np.sin(travelled / 3.7)
        roll = _SWAY * np.sin(travelled / 2.3)
        positions = np.column_stack([x, y, np.full_like(x, SENSOR_HEIGHT)])
        return positions, Rotation.from_euler("ZYX", np.column_stack([yaw, pitch, roll]))

    def scan(self, number):
        """(columns, beams, 3) points, NaN without a return, and each column's time in the sweep.

        Each point is in the sensor's frame at its own time.
        """
        times = np.linspace(0.0, SWEEP_SECONDS, COLUMNS)
        origins, rotations = self.poses(self.stamps[number] - SWEEP_SECONDS + times)
        azimuths = np.linspace(np.pi, -np.pi, COLUMNS, endpoint=False)
        beams = _beam_directions(azimuths + ENCODER_ERROR * np.cos(azimuths))
        ranges = _cast(self._boxes, origins, beams @ rotations.inv().as_matrix())
        ranges += np.random.default_rng([self._seed, number]).normal(0, RANGE_NOISE, ranges.shape)
        ranges[ranges > MAX_RANGE] = np.nan
        return _beam_directions(azimuths) * ranges[..., None], times

    def survey(self, numbers):
        """The (n, 3) points of these scans, placed in the town by the true poses."""
        found = []
        for number in numbers:
            points, times = self.scan(number)
            origins, rotations = self.poses(self.stamps[number] - SWEEP_SECONDS + times)
            in_town = origins[:, None] + points @ rotations.inv().as_matrix()
            found.append(in_town[np.isfinite(in_town[..., 0])])
        return np.concatenate(found)


def _centre_line(corners):
    """Rows of x, y and heading, with the corners rounded."""

    def evenly_spaced(points):
        along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
        wanted = np.arange(0.0, along[-1], _ROAD_SPACING)
        return np.column_stack([np.interp(wanted, along, column) for column in points.T])

    sharp = evenly_spaced(np.array(corners, float))
    rounded = gaussian_filter1d(sharp, _CORNER_ROUNDING / _ROAD_SPACING, axis=0, mode="nearest")
    points = evenly_spaced(rounded)
    dx, dy = np.gradient(points, axis=0).T
    return np.column_stack([points, np.unwrap(np.arctan2(dy, dx))])


def _town(road, generator):
    """Boxes strewn over the land. Those on the road are left out, and the rest roughly face it."""
    low = road[:, :2].min(axis=0) - MAX_RANGE
    high = road[:, :2].max(axis=0) + MAX_RANGE
    hectares = np.prod(high - low) / 1e4
    nearest_road = cKDTree(road[:, :2])

    def strewn(per_hectare, least_size, greatest_size, base=0.0):
        count = round(per_hectare * hectares)
        half_sizes = generator.uniform(least_size, greatest_size, (count, 3)) / 2
        places = generator.uniform(low, high, (count, 2))
        distances, nearest = nearest_road.query(places)
        yaws = road[nearest, 2] + generator.normal(0.0, 0.2, count)
        boxes = Boxes(np.column_stack([places, base + half_sizes[:, 2]]), half_sizes, yaws)
        return [column[distances > boxes.radii + 3.0] for column in boxes]

    kinds = [
        strewn(12, (6, 6, 4), (22, 16, 15)),  # buildings
        strewn(15, (3.8, 1.6, 1.3), (5.5, 2.0, 2.2)),  # cars
        strewn(25, (0.2, 0.2, 3), (0.6, 0.6, 8)),  # poles and trunks
        strewn(10, (2, 2, 2), (5, 5, 4), base=2.5),  # crowns
    ]
    return Boxes(*map(np.concatenate, zip(*kinds, strict=True)))


def _beam_directions(azimuths):
    """(columns, beams, 3) unit vectors in the sensor's frame."""
    azimuth, elevation = np.meshgrid(azimuths, ELEVATIONS, indexing="ij")
    level = np.cos(elevation)
    return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)], axis=-1)


def _cast(boxes, origins, directions):
    """The (columns, beams) distances to the first surface, infinite where there is none."""
    with np.errstate(divide="ignore"):
        to_ground = -origins[:, 2:] / directions[..., 2]
    ranges = np.where(to_ground > 0.0, to_ground, np.inf)

    # A ray is inside a box while it is between all three pairs of faces. In the box's frame:
    column, box = _boxes_in_view(boxes, origins, directions)
    to_world = Rotation.from_rotvec(np.outer(boxes.yaws[box], (0, 0, 1))).as_matrix()
    starts = (origins[column] - boxes.centres[box])[:, None] @ to_world
    rays = directions[column] @ to_world
    faces = np.copysign(boxes.half_sizes[box, None], rays)
    with np.errstate(divide="ignore"):
        enters = ((-faces - starts) / rays).max(axis=-1)
        leaves = ((faces - starts) / rays).min(axis=-1)
    np.minimum.at(ranges, column, np.where((enters > 0.0) & (enters < leaves), enters, np.inf))
    return ranges


def _boxes_in_view(boxes, origins, directions):
    """The pairs of a column and a box that it may hit, as two arrays of indices."""
    distances = np.linalg.norm(boxes.centres[:, :2] - origins[0, :2], axis=1)
    near = np.flatnonzero(distances < MAX_RANGE + boxes.radii)
    east, north = np.moveaxis(boxes.centres[near, :2] - origins[:, None, :2], -1, 0)
    middle_beams = directions[:, len(ELEVATIONS) // 2]
    cos, sin = middle_beams[:, :1], middle_beams[:, 1:2]
    ahead = cos * east + sin * north
    aside = cos * north - sin * east
    margin = 0.5  # m. The sway tilts a column.
    column, place = np.nonzero((ahead > 0.0) & (np.abs(aside) < boxes.radii[near] + margin))
    return column, near[place]
