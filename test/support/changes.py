"""Drives through a world that changes, each with its twin: the same drive with nothing changed.

The seed varies the route, the tags, and the time and size of each change. No noise is set.
"""

import cmath
import math
from dataclasses import dataclass, field, replace

import numpy as np

from ekf_slam_ros.geometry.pose import as_complex, as_pairs
from ekf_slam_ros.io.maps.map_file import save_map
from ekf_slam_ros.report.scores import confidently_wrong, gaps, path_error, rms
from ekf_slam_ros.sim.drive import START_TIME, Frame, simulate
from ekf_slam_ros.sim.messages import drive_messages, marker_message
from ekf_slam_ros.sim.scenarios import DATUM, Gps, Scenario
from ekf_slam_ros.slam.inputs.records import UNKNOWN_VARIANCE
from ekf_slam_ros.slam.inputs.stored_map import LandmarkMap, MappedLandmark
from support.bench import transform_message
from support.recover import near
from support.runs import run_messages

RANGE, FOV, RANGE_STDDEV, BEARING_STDDEV = 7.0, 2.2, 0.05, 0.01
FIRST_CART = 100


@dataclass
class Site:
    """Positions are complex numbers. Arrays over time have a row for each frame."""

    drive: object
    ids: list
    places: np.ndarray
    scales: np.ndarray
    cameras: dict
    """By topic: its place on the base, its yaw as TF has it, and its true yaw over time."""
    prior: LandmarkMap | None = None
    parameters: dict = field(default_factory=dict)
    subjects: set = field(default_factory=set)
    """What the changes must name."""

    @property
    def truth(self):
        return self.drive.truth[::2]

    @property
    def times(self):
        return self.truth[:, 0] - START_TIME

    def views(self, topic="/detections"):
        """Each tag as that camera sees it in each frame, and whether it does."""
        mount, _, yaws = self.cameras[topic]
        facing = np.exp(1j * self.truth[:, 3:])
        rays = (self.places - as_complex(self.truth[:, 1:])[:, None]) / facing - mount
        rays = rays * np.exp(-1j * yaws)[:, None]
        return rays, (abs(rays) > 0.5) & (abs(rays) < RANGE) & (abs(np.angle(rays)) < FOV / 2)

    def often_seen(self):
        return [i for i in np.flatnonzero(self.views()[1].sum(0) > 45) if self.ids[i] < FIRST_CART]

    def unchanged(self, random):
        """In random order. The first tags in view place the robot, and are spared."""
        first = self.views()[1][:25].any(0)
        kept = [i for i in self.often_seen() if self.ids[i] not in self.subjects and not first[i]]
        return random.permutation(kept).tolist()


def plain_site(seed, gps=None, drive_seed=None):
    """Three figures of eight among tags about 3.8 m apart, of which two are in view on average."""
    random = np.random.default_rng([seed, 25])
    radius, speed = random.uniform(4.5, 6.0), random.uniform(1.0, 1.4)
    straight, bend = (round(2 * radius / speed, 1), speed, 0.0), round(4.71 * radius / speed, 1)
    lap = [straight, (bend, speed, 1.5 * math.pi / bend), straight, (bend, speed, -4.712 / bend)]
    scenario = Scenario([(2.0, 0.0, 0.0), *3 * lap], gps=gps, calibration=(1.01, 0.98, 0.001))
    drive = simulate(scenario, seed if drive_seed is None else drive_seed)
    path = as_complex(drive.truth[::2, 1:])
    grid = 3.8 * as_complex(np.mgrid[-7:9, -7:9].reshape(2, -1).T.astype(float))
    grid = grid + as_complex(random.uniform(-1.3, 1.3, (len(grid), 2)))
    apart = abs(grid[:, None] - path).min(1)
    tags = grid[(apart > 0.8) & (apart < 4.5)]
    cameras = {"/detections": (0.2, 0.0, np.zeros(len(path)))}
    places = np.tile(tags, (len(path), 1))
    return Site(drive, [*range(len(tags))], places, np.ones(len(tags)), cameras)


def shift(random, low, high):
    return cmath.rect(random.uniform(low, high), random.uniform(0, math.tau))


def with_prior(site, random, stddev):
    """Surveyed, with a deviation of None, or saved by an earlier run."""
    if site.prior is None:
        places = as_pairs(site.places[0]) + random.normal(0, stddev or 0.005, (len(site.ids), 2))
        covariance = stddev and stddev**2 * np.eye(2)
        marks = [MappedLandmark(*own, covariance) for own in zip(site.ids, places, strict=True)]
        site.prior = LandmarkMap(marks, DATUM if site.drive.scenario.gps else None)


def rack_moved(site, random, is_twin):
    with_prior(site, random, 0.03)
    first, *others = site.unchanged(random)
    others.sort(key=lambda index: abs(site.places[0, index] - site.places[0, first]))
    rack, gone, offset = [first, *others[:2]], others[-1], shift(random, 0.6, 1.5)
    site.places[:, rack] += offset
    site.subjects |= {*rack} & {*site.often_seen()}
    site.places[:, gone] = math.nan
    for index in rack if is_twin else ():
        site.prior.landmarks[index].mean += offset.real, offset.imag
    if is_twin:
        site.prior.landmarks[gone].mean += 1000.0


def survey_typo(site, random, is_twin):
    with_prior(site, random, None)
    for index in site.unchanged(random)[:2]:
        offset = shift(random, 0.5, 0.9) * (not is_twin)
        site.prior.landmarks[index].mean += offset.real, offset.imag
        site.subjects.add(index)


def one_id_twice(site, random, is_twin):
    for _ in range(2):
        free = [index for index in site.unchanged(random) if site.ids[index] == index]
        apart = abs(site.places[0, free][:, None] - site.places[0, free]) > 12
        one, other = (free[index] for index in np.argwhere(apart)[0])
        site.subjects.add(one)
        site.ids[other] = -1 - other if is_twin else one


def tags_on_carts(site, random, is_twin):
    """The carts keep beside the robot's route, and stand and roll by turns."""
    facing = np.exp(1j * site.truth[:, 3])
    route, lap = as_complex(site.truth[:, 1:]), len(site.truth) // 3
    for number in range(3):
        switches = np.cumsum(random.uniform(10, 30, 20))
        rolls = (switches.searchsorted(site.times) + random.integers(2)) % 2
        steps = (random.uniform(0, lap) + np.cumsum(rolls) * random.uniform(0.2, 0.5)) % lap + 10
        lane = route + 1j * facing * random.choice([-1, 1]) * random.uniform(0.8, 1.5)
        cart = np.interp(steps, np.arange(len(lane)), lane) * (math.nan if is_twin else 1)
        site.places = np.column_stack([site.places, cart])
        site.ids.append(FIRST_CART + number)
        site.scales = np.append(site.scales, 1.0)
        site.subjects.add(FIRST_CART + number)


def with_rear_camera(site):
    site.cameras["/rear"] = -0.2, math.pi, np.full(len(site.times), math.pi)
    site.parameters |= {"rear.topic": "rear"}


def camera_knocked(site, random, is_twin):
    with_rear_camera(site)
    name, topic = [("markers", "/detections"), ("rear", "/rear")][random.integers(2)]
    turn = math.radians(random.uniform(6, 10)) * random.choice([-1, 1])
    site.cameras[topic][2][site.times > random.uniform(50, 80)] += turn * (not is_twin)
    site.subjects.add(name)


def mixed_tag_sizes(site, random, is_twin):
    smaller = [*range(random.integers(4), len(site.ids), 4)]
    site.scales[smaller] = random.uniform(1.25, 1.6) ** (not is_twin)
    site.subjects |= {site.ids[index] for index in {*smaller} & {*site.often_seen()}}


def base_station_shifted(site, random, is_twin):
    with_prior(site, random, 0.03)
    site.drive.fixes[:, 1:3] += as_pairs(np.array(shift(random, 0.6, 1.5))) * (not is_twin)
    site.subjects.add("gps")


def false_rtk_fix(site, random, is_twin):
    fixes = site.drive.fixes
    for start in START_TIME + random.uniform(0, 30, 2) + (50, 110):
        is_false = (fixes[:, 0] > start) & (fixes[:, 0] < start + random.uniform(6, 14))
        fixes[is_false, 1:3] += as_pairs(np.array(shift(random, 0.6, 1.5))) * (not is_twin)
    site.subjects.add("gps")


OF_TAGS = rack_moved, survey_typo, one_id_twice, tags_on_carts, camera_knocked, mixed_tag_sizes
CHANGES = {kind.__name__: kind for kind in (*OF_TAGS, base_station_shifted, false_rtk_fix)}
_RTK = Gps(white=0.015, wander=0.012, stated=0.02)


def changed_site(names, seed, is_twin=False):
    has_gps = any(CHANGES[name] not in OF_TAGS for name in names)
    site = plain_site(seed, _RTK if has_gps else None)
    if names == ["false_rtk_fix"]:
        site.cameras = {}
    for name in sorted(names, key=[*CHANGES].index):
        CHANGES[name](site, np.random.default_rng([seed, len(name)]), is_twin)
    return site


def messages_of(site, seed):
    messages = drive_messages(site.drive)
    for number, (topic, (mount, yaw, _)) in enumerate(site.cameras.items()):
        link = transform_message("base_link", topic[1:], (mount, 0.0, yaw), START_TIME)
        messages[0].fields["transforms"] += link.fields["transforms"]
        rays, is_seen = site.views(topic)
        noise = np.random.default_rng([seed, number]).normal(size=(rays.shape[1], len(rays), 2)).T
        ranges = (abs(rays) + RANGE_STDDEV * noise[0]) * site.scales
        rays = ranges * np.exp(1j * (np.angle(rays) + BEARING_STDDEV * noise[1]))
        for stamp, own, seen in zip(site.truth[:, 0].tolist(), rays, is_seen, strict=True):
            poses = np.tile(np.eye(4), (seen.sum(), 1, 1))
            poses[:, :2, 3] = as_pairs(own[seen])
            ids = [key if key >= 0 else -1 - key for key in np.array(site.ids)[seen].tolist()]
            messages.append(
                replace(marker_message(Frame(stamp, ids, poses), topic[1:]), topic=topic)
            )
    return sorted(messages, key=lambda message: message.arrival)


def run_site(site, seed, folder, parameters=None, **options):
    sensors = ["markers", "rear"][: len(site.cameras)] + ["gps"] * bool(site.drive.scenario.gps)
    values = {"sensors": sensors} | site.parameters | (parameters or {})
    if site.drive.scenario.gps:
        values["datum"] = list(vars(DATUM).values())
    if site.prior is not None:
        save_map(site.prior, folder / "prior.yaml")
        values["map.load"] = str(folder / "prior.yaml")
    return run_messages(messages_of(site, seed), values, **options)


@dataclass
class Outcome:
    path: float
    map: float
    wrong: float
    lost: int
    """Tags that stand still and were often seen, with no landmark within a metre."""
    named: set


def outcome(site, result, path=None):
    """With a prior map or GPS in their frame, and else after a rigid fit."""
    rows, truth = result.trajectory if path is None else path, site.drive.truth
    rows, fit = rows[rows[:, 4] < UNKNOWN_VARIANCE], not (site.prior or result.map.datum)
    rows = rows[rows[:, 0] > START_TIME + 10 * bool(result.map.datum)]
    errors = [0.0]
    if site.cameras:
        found = [i for i in result.map.landmarks if i.health.state != "moving"]
        pairs = []
        for index in site.often_seen():
            key, place = site.ids[index], as_pairs(site.places[-1, index])
            names = str(key if key >= 0 else -1 - key)
            own = [
                i.health.seen_at or i.mean[:2] for i in found if str(i.id).split("#")[0] == names
            ]
            if own:
                pairs.append((own[np.linalg.norm(own - place, axis=1).argmin()], place))
            else:
                errors.append(math.inf)
        errors += gaps(*np.array(pairs).swapaxes(0, 1), fit).tolist()
    errors = np.array(errors)
    return Outcome(
        path_error(rows, truth, fit),
        rms(errors[np.isfinite(errors)]),
        float(confidently_wrong(rows, truth).mean()),
        int((errors > 1).sum()),
        {change["subject"] for change in result.summary["changes"]},
    )


def shortcomings(ours, twin, subjects):
    """What keeps a run from holding."""
    checks = {
        "path": ours.path <= near(twin.path),
        "map": ours.map <= near(twin.map),
        "wrong": ours.wrong <= 0.01,
        "lost": not ours.lost,
        "unnamed": subjects <= ours.named,
        "twin": not twin.named,
    }
    return [name for name, holds in checks.items() if not holds]


def against_twin(names, seed, folder):
    sites = [changed_site(names, seed, is_twin) for is_twin in (False, True)]
    ours, twin = (outcome(site, run_site(site, seed, folder)) for site in sites)
    return shortcomings(ours, twin, sites[0].subjects)
