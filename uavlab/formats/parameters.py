"""Autopilot parameters, in the files that Mission Planner and QGroundControl load."""

Parameters = dict[str, float]
"""Values by name, in the autopilot's own units. A parameter that the autopilot stores as an integer is an `int`."""

_INT32, _FLOAT = 6, 9
_SYSTEM, _COMPONENT = 1, 1


def as_param(parameters: Parameters, comments: list[str]) -> str:
    """Mission Planner's format. A comment after a value can void its line, so all of them come first."""
    rows = [f"{name},{value:.6g}" for name, value in parameters.items()]
    return _with_comments(comments, rows)


def as_params(parameters: Parameters, comments: list[str]) -> str:
    """QGroundControl's format, which skips a parameter of the wrong type."""
    rows = [
        f"{_SYSTEM}\t{_COMPONENT}\t{name}\t{value:.6g}\t{_INT32 if isinstance(value, int) else _FLOAT}"
        for name, value in parameters.items()
    ]
    return _with_comments([*comments, "Vehicle-Id Component-Id Name Value Type"], rows)


def _with_comments(comments: list[str], rows: list[str]) -> str:
    # A line break in a campaign's name must not start a row.
    return "\n".join([*(f"# {' '.join(comment.split())}" for comment in comments), *rows]) + "\n"


PARAMETER_WRITERS = {".param": as_param, ".params": as_params}
