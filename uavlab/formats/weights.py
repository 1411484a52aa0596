"""The table of a beam's weights."""

from pathlib import Path

from .table import read_table

_PARTS = ("weight_re", "weight_im")


def read_weights(path: Path) -> dict[str, complex]:
    """By `port`, from a column `weight`, or from `weight_re` and `weight_im`."""
    table = read_table(path, ["port", "weight", *_PARTS], as_text=["port"])
    is_complex = any(table.has(part) for part in _PARTS)
    values = table.numbers(_PARTS) @ [1, 1j] if is_complex else table.numbers(["weight"])[:, 0]
    weights: dict[str, complex] = {}
    for row, (port, value) in enumerate(zip(table.text("port"), values, strict=True)):
        if port in weights:
            raise table.error(row, f"port {port} is listed twice")
        weights[port] = complex(value)
    return weights
