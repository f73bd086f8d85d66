"""What the example world's file says."""

from xml.etree import ElementTree

from support.data import ROOT

WORLD = ROOT / "gazebo" / "marker_field.sdf"
TREE = ElementTree.parse(WORLD)


def position(element):
    return tuple(map(float, element.findtext("pose").split()[:3]))


MARKERS = {m.get("name"): position(m) for m in TREE.iter("model") if "marker" in m.get("name")}
SENSORS = {sensor.get("name"): position(sensor) for sensor in TREE.iter("sensor")}
