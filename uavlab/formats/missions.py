"""Missions for a ground station: QGroundControl's `.plan`, QGC WPL 110, and KML."""

import json
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

_WAYPOINT, _LAND, _TAKEOFF, _YAW, _SPEED = 16, 21, 22, 115, 178
_ABOVE_SEA, _NO_POSITION, _ABOVE_HOME = 0, 2, 3
_FIRMWARE = {"ardupilot": 3, "px4": 12}
_QUADROTOR = 2


@dataclass(frozen=True)
class Mission:
    """One sortie. `points` are latitude, longitude and height above home: home, above it, and so on back to home."""

    name: str
    points: np.ndarray
    home_amsl_m: float
    heading_deg: float
    speed_m_s: float
    acceptance_m: float
    autopilot: str

    def items(self) -> list[tuple[int, int, list[float]]]:
        """Each item's command, frame and seven parameters. Home is not among them."""
        heading = self.heading_deg % 360
        _, climb, *route, landing = self.points.tolist()
        items = [(_TAKEOFF, _ABOVE_HOME, [0, 0, 0, heading, *climb])]
        if self.autopilot == "ardupilot":  # it ignores a waypoint's yaw, and PX4 refuses this command
            items.append((_YAW, _NO_POSITION, [heading, 0, 0, 0, 0, 0, 0]))
        items.append((_SPEED, _NO_POSITION, [1, self.speed_m_s, -1, 0, 0, 0, 0]))
        items += [(_WAYPOINT, _ABOVE_HOME, [0, self.acceptance_m, 0, heading, *point]) for point in route]
        return [*items, (_LAND, _ABOVE_HOME, [0, 0, 0, heading, *landing])]


def as_plan(mission: Mission) -> str:
    items = []
    for number, (command, frame, parameters) in enumerate(mission.items(), 1):
        item = {
            "autoContinue": True,
            "command": command,
            "doJumpId": number,
            "frame": frame,
            "params": parameters,
            "type": "SimpleItem",
        }
        heights = {"AMSLAltAboveTerrain": None, "Altitude": parameters[6], "AltitudeMode": 1}
        items.append(heights | item if frame == _ABOVE_HOME else item)
    document = {
        "fileType": "Plan",
        "geoFence": {"circles": [], "polygons": [], "version": 2},
        "groundStation": "uavlab",
        "mission": {
            "cruiseSpeed": mission.speed_m_s,
            "firmwareType": _FIRMWARE[mission.autopilot],
            "globalPlanAltitudeMode": 1,
            "hoverSpeed": mission.speed_m_s,
            "items": items,
            "plannedHomePosition": [*mission.points[0, :2].tolist(), mission.home_amsl_m],
            "vehicleType": _QUADROTOR,
            "version": 2,
        },
        "rallyPoints": {"points": [], "version": 2},
        "version": 1,
    }
    return json.dumps(document, indent=2, allow_nan=False)


def as_waypoints(mission: Mission) -> str:
    """Row 0 is home. ArduPilot overwrites it, so a take-off placed there would be lost."""
    home = _WAYPOINT, _ABOVE_SEA, [0, 0, 0, 0, *mission.points[0, :2], mission.home_amsl_m]
    lines = ["QGC WPL 110"]
    for index, (command, frame, parameters) in enumerate([home, *mission.items()]):
        numbers = [f"{value:.{8 if column in (4, 5) else 3}f}" for column, value in enumerate(parameters)]
        lines.append("\t".join(map(str, [index, int(index == 0), frame, command, *numbers, 1])))
    return "\n".join(lines) + "\n"


def as_kml(mission: Mission) -> str:
    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = ElementTree.SubElement(root, "Document")
    for name, kind, points in (("Home", "Point", mission.points[:1]), (mission.name, "LineString", mission.points)):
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
