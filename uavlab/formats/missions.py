"""Missions for a ground station: QGroundControl's `.plan`, QGC WPL 110, and KML."""

import json
from dataclasses import dataclass
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

WAYPOINT, LAND, TAKEOFF, YAW, SPEED = 16, 21, 22, 115, 178
ABOVE_SEA, NO_POSITION, ABOVE_HOME = 0, 2, 3
_INCLUSION_CORNER, _EXCLUSION_CORNER, _EXCLUSION_CIRCLE = 5001, 5002, 5004
_QUADROTOR = 2


class Item(NamedTuple):
    """One MAVLink command of a mission, with its seven parameters."""

    command: int
    frame: int
    p1: float = 0
    p2: float = 0
    p3: float = 0
    p4: float = 0
    latitude_deg: float = 0
    longitude_deg: float = 0
    height_m: float = 0


@dataclass(frozen=True)
class Fence:
    """The polygon to stay in, and the polygons and circles to stay out of.

    A polygon is clockwise rows of latitude and longitude. A circle is its latitude, longitude and radius in metres.
    """

    inclusion: np.ndarray
    polygons: list[np.ndarray]
    circles: list[tuple[float, float, float]]


@dataclass(frozen=True)
class Mission:
    """One sortie. `track` is latitude, longitude and height above home, from home to home. Home is not an item."""

    name: str
    items: list[Item]
    track: np.ndarray
    home_amsl_m: float
    speed_m_s: float
    mav_autopilot: int
    fence: Fence


def as_plan(mission: Mission) -> str:
    items = []
    for number, item in enumerate(mission.items, 1):
        entry = {
            "autoContinue": True,
            "command": item.command,
            "doJumpId": number,
            "frame": item.frame,
            "params": item[2:],
            "type": "SimpleItem",
        }
        heights = {"AMSLAltAboveTerrain": None, "Altitude": item.height_m, "AltitudeMode": 1}
        items.append(heights | entry if item.frame == ABOVE_HOME else entry)
    fence = mission.fence
    circles = [
        {"circle": {"center": [latitude, longitude], "radius": radius}, "inclusion": False, "version": 1}
        for latitude, longitude, radius in fence.circles
    ]
    polygons = [
        {"inclusion": corners is fence.inclusion, "polygon": corners.tolist(), "version": 1}
        for corners in (fence.inclusion, *fence.polygons)
    ]
    document = {
        "fileType": "Plan",
        "geoFence": {"circles": circles, "polygons": polygons, "version": 2},
        "groundStation": "uavlab",
        "mission": {
            "cruiseSpeed": mission.speed_m_s,
            "firmwareType": mission.mav_autopilot,
            "globalPlanAltitudeMode": 1,
            "hoverSpeed": mission.speed_m_s,
            "items": items,
            "plannedHomePosition": [*mission.track[0, :2].tolist(), mission.home_amsl_m],
            "vehicleType": _QUADROTOR,
            "version": 2,
        },
        "rallyPoints": {"points": [], "version": 2},
        "version": 1,
    }
    return json.dumps(document, indent=2, allow_nan=False)


def as_waypoints(mission: Mission) -> str:
    return _as_rows(mission, mission.items)


def as_fence_waypoints(mission: Mission) -> str:
    """A waypoint file has no place for a fence, which therefore goes into a second one."""
    fence, items = mission.fence, []
    for corners in (fence.inclusion, *fence.polygons):
        command = _INCLUSION_CORNER if corners is fence.inclusion else _EXCLUSION_CORNER
        items += [Item(command, ABOVE_SEA, len(corners), 0, 0, 0, *corner) for corner in corners]
    items += [Item(_EXCLUSION_CIRCLE, ABOVE_SEA, radius, 0, 0, 0, lat, lon) for lat, lon, radius in fence.circles]
    return _as_rows(mission, items)


def _as_rows(mission: Mission, items: list[Item]) -> str:
    """Row 0 is home. ArduPilot overwrites it in a mission, and Mission Planner drops it from a fence."""
    latitude, longitude, _ = mission.track[0]
    home = Item(WAYPOINT, ABOVE_SEA, 0, 0, 0, 0, latitude, longitude, mission.home_amsl_m)
    lines = ["QGC WPL 110"]
    for index, item in enumerate([home, *items]):
        numbers = [f"{value:.{8 if column in (4, 5) else 3}f}" for column, value in enumerate(item[2:])]
        lines.append("\t".join(map(str, [index, int(index == 0), item.frame, item.command, *numbers, 1])))
    return "\n".join(lines) + "\n"


def as_kml(mission: Mission) -> str:
    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = ElementTree.SubElement(root, "Document")
    for name, kind, points in (("Home", "Point", mission.track[:1]), (mission.name, "LineString", mission.track)):
        placemark = ElementTree.SubElement(document, "Placemark")
        ElementTree.SubElement(placemark, "name").text = name
        geometry = ElementTree.SubElement(placemark, kind)
        ElementTree.SubElement(geometry, "altitudeMode").text = "relativeToGround"
        ElementTree.SubElement(geometry, "coordinates").text = " ".join(
            f"{lon:.8f},{lat:.8f},{z:.3f}" for lat, lon, z in points
        )
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"


WRITERS = {".plan": as_plan, ".waypoints": as_waypoints, ".wpl": as_waypoints, ".txt": as_waypoints, ".kml": as_kml}
