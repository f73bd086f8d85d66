"""Fills discovery's catalogue from a bag."""

from collections import Counter
from collections.abc import Collection, Mapping
from itertools import islice
from typing import Any

from ekf_slam_ros.io.bags.reader import Bag
from ekf_slam_ros.io.discovery import choice
from ekf_slam_ros.io.discovery.catalogue import Catalogue
from ekf_slam_ros.io.discovery.choice import Discovery
from ekf_slam_ros.io.discovery.ownership import robots_in
from ekf_slam_ros.io.discovery.topics import is_under
from ekf_slam_ros.io.messages.robot_messages import TF

_REVIEW = 200  # messages between checks of which topics are still undecided
MOST_SAMPLED = 20_000  # messages of a topic; minutes of driving, at the rates of sensors
_FIRST = 10  # messages searched for a readable one


def discover(bag: Bag, given: Mapping[str, Any], has_file: bool = False) -> Discovery:
    """`given` is what the user has set. Of several robots, the first is chosen.

    Without a parameter file, settings for `markers` apply to whatever sensor sees the landmarks.
    """
    catalogue = catalogue_of(bag, given)
    catalogue.markers_may_be_lasers = not has_file
    return choice.discover(catalogue)


def catalogue_of(bag: Bag, given: Mapping[str, Any]) -> Catalogue:
    """Reads each topic for as long as it could change the choice."""
    catalogue = listed(bag, given, _namespace(bag, given))
    counts, read = Counter[str](), set[str]()
    while (wanted := choice.discover(catalogue).wanted) - read:
        offered = wanted | (catalogue.odometries.keys() & _usable(catalogue))
        read, reading = read | offered, {*offered}
        for number, (name, message) in enumerate(bag.messages(reading), 1):
            counts[name] += 1
            if message is not None:
                catalogue.add(name, message)
            if number % _REVIEW == 0:
                wanted = choice.discover(catalogue).wanted & offered
                reading.clear()
                reading |= {name for name in wanted if counts[name] < _most(bag, name)}
                if not reading:
                    break
    return catalogue


def _usable(catalogue: Catalogue) -> Collection[str]:
    return catalogue.topics.keys() - choice.discover(catalogue).unused.keys()


def _most(bag: Bag, name: str) -> int:
    """How many messages to read at most. All of TF, where tags may first appear at any time."""
    count = bag.topics[name].count
    return count if name.endswith("tf") else min(count, MOST_SAMPLED)


def listed(bag: Bag, given: Mapping[str, Any], namespace: str) -> Catalogue:
    def resolve(name: str) -> str:
        full = name if name.startswith("/") else f"{namespace}/{name}"
        return next((own for own in (full, full[1:], f"/{name}") if own in bag.topics), full)

    catalogue = Catalogue(given, resolve, namespace, is_recording=True)
    for name, topic in bag.topics.items():
        catalogue.list_topic(name, topic)
    return catalogue


def robots_of(bag: Bag) -> list[str]:
    """The namespaces that each hold a robot."""
    return robots_in(_with_bases(bag, {}))


def _with_bases(bag: Bag, given: Mapping[str, Any]) -> Catalogue:
    """A catalogue that has one message of each odometry."""
    catalogue = listed(bag, given, "")
    for name in [*catalogue.odometries]:
        messages = (message for _, message in islice(bag.messages({name}), _FIRST))
        for message in islice(filter(None, messages), 1):
            catalogue.add(name, message)
    return catalogue


def _namespace(bag: Bag, given: Mapping[str, Any]) -> str:
    """The namespace in which a node would have run: the named odometry's, or the first robot's."""
    catalogue = _with_bases(bag, given)
    if not (robots := robots_in(catalogue)):
        return ""
    if named := str(catalogue.given.get("odometry.topic", "")):
        homes = [robot for robot in robots if is_under(named, robot)]
        if homes or catalogue.resolve(named) in bag.topics:
            return next(iter(homes), "")
    for name, message in islice(bag.messages({"/tf"}), _REVIEW):
        if message is not None:
            catalogue.add(name, message)
    inputs = choice.discover(catalogue).inputs
    is_prefixed = inputs.get("odometry") == TF and all(
        "/" in own.child for name, own in catalogue.odometries.items() if name not in bag.topics
    )
    return "" if "odometry" in inputs and not is_prefixed else robots[0]
