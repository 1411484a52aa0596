"""A simulated pattern in each solver's format, written without any of uavlab's code.

The antenna is off centre, tilted and elliptically polarised, so that no symmetry hides a wrong sign.
"""

import closed_form as exact
import numpy as np

ANTENNA = exact.Antenna(([0.08, -0.05, 0.11], [0.6, 0.3j, 0.5]), ([0.02, 0.04, -0.06], [0.2j, -0.1, 0.15 + 0.1j]))
ONE_WATT = np.sqrt(exact.ETA / (2 * np.pi))
THETA, PHI = (each.ravel() for each in np.meshgrid(np.arange(0, 181.0, 15), np.arange(0, 360.0, 15)))


def axes(theta_deg, phi_deg):
    """The radial, theta and phi unit vectors."""
    theta, phi = np.radians(theta_deg), np.radians(phi_deg)
    radial = np.stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], -1)
    across = np.stack([-np.sin(phi), np.cos(phi), 0 * phi], -1)
    return radial, np.cross(across, radial), across


def field_along(directions, *unit_vectors):
    """Components of the antenna's far field."""
    theta = np.degrees(np.arctan2(np.hypot(*directions[:, :2].T), directions[:, 2]))
    phi = np.degrees(np.arctan2(directions[:, 1], directions[:, 0]))
    e_theta, e_phi = ANTENNA.far_field(theta, phi).T
    vectors = e_theta[:, None] * axes(theta, phi)[1] + e_phi[:, None] * axes(theta, phi)[2]
    return np.array([np.sum(vectors * each, -1) for each in unit_vectors])


def ludwig3(theta_deg, phi_deg, turned_deg=0.0):
    radial, theta, phi = axes(theta_deg, phi_deg)
    cos, sin = (each(np.radians(phi_deg - turned_deg))[:, None] for each in (np.cos, np.sin))
    return field_along(radial, cos * theta - sin * phi, sin * theta + cos * phi)


def left_and_right(pair):
    return np.array([pair[0] - 1j * pair[1], pair[0] + 1j * pair[1]]) / np.sqrt(2)


def rows_of(*columns):
    return "".join(" ".join(f"{each:.7E}" for each in row) + "\n" for row in zip(*columns, strict=True))


def parts(pair):
    return pair[0].real, pair[0].imag, pair[1].real, pair[1].imag


def cst_text(
    pair=None, names=("Theta", "Phi"), quantity="V", unit="V", angles=("Theta", "Phi"), at=(THETA, PHI), scale=np.abs
):
    pair = field_along(*axes(*at)) if pair is None else pair
    header = [f"{name} [deg.]" for name in angles] + [f"Abs({quantity:4})[{unit:6}]"]
    header += [f"Abs({name:5})[{unit:6}]  Phase({name:5})[deg.]" for name in names] + ["Ax.Ratio[      ]"]
    polar = [part for each in pair for part in (scale(np.abs(each) + 1e-20), np.angle(each, deg=True))]
    return "  ".join(header) + "\n" + "-" * 90 + "\n" + rows_of(*at, 0 * at[0], *polar, 0 * at[0])


GRASP_GRIDS = {7: ((0, 0, 360, 180), (25, 13)), 1: ((-0.7, -0.7, 0.7, 0.7), (29, 29))}


def grasp_grid(components=3, kind=7, is_ragged=False, grid=None):
    """At two frequencies, of which the second has the antenna's field. `grid` is its limits and its counts.

    As in GRASP's files, the axes are those of each row's actual direction, and at theta 0 their phi is erratic.
    """
    limits, counts = grid or GRASP_GRIDS.get(kind, ((-45, -45, 45, 45), (19, 19)))
    x, y = (each.ravel() for each in np.meshgrid(*map(np.linspace, limits[:2], limits[2:], counts)))
    (cos_x, cos_y), (sin_x, sin_y), off_axis = np.cos(np.radians([x, y])), np.sin(np.radians([x, y])), np.hypot(x, y)
    u, v, w = {
        1: (x, y, np.sqrt(np.abs(1 - off_axis**2))),
        4: (-sin_x * cos_y, sin_y, cos_x * cos_y),
        5: (*np.sinc(off_axis / 180) * np.radians([-x, y]), np.cos(np.radians(off_axis))),
        6: (-sin_x, cos_x * sin_y, cos_x * cos_y),
        7: (sin_y * cos_x, sin_y * sin_x, cos_y),
        9: (sin_x * cos_y, sin_y, cos_x * cos_y),
        10: (sin_x, cos_x * sin_y, cos_x * cos_y),
    }[kind]
    at = np.degrees([np.arctan2(np.hypot(u, v), w), np.arctan2(v, u)])
    at[1] = np.where(at[0] < 1e-9, x * (np.arange(len(x)) % 3 > 0) if kind == 7 else 225, at[1])
    pair = {1: field_along(*axes(*at)), 2: left_and_right(ludwig3(*at))[::-1], 3: ludwig3(*at)}[components] / ONE_WATT
    text = f"Field data in grid\nFREQUENCIES [GHz]:\n 0.1E+00\n {exact.FREQUENCY / 1e9:.9E}\n++++\n1\n"
    text += f"2 {components} 2 {kind}\n0 0\n0 0\n"
    for each in (2 * pair, pair):
        text += "{} {} {} {}\n{} {} {:d}\n".format(*limits, *counts, is_ragged)
        for row in np.split(np.arange(len(x)), counts[1]):
            kept = row[np.hypot(x, y)[row] < 0.9] if is_ragged else row
            text += f"{kept[0] - row[0] + 1} {len(kept)}\n" * is_ragged + rows_of(*parts(each[:, kept]))
    return text


def spherical_waves(highest=7):
    """Hansen's coefficients, by projecting the conjugate field on his far-field functions."""
    from scipy.special import factorial, lpmv

    nodes, weights = np.polynomial.legendre.leggauss(16)
    theta, phi = (each.ravel() for each in np.meshgrid(np.arccos(nodes), np.arange(24) * np.pi / 12))
    field = field_along(*axes(*np.degrees([theta, phi]))).conj() * np.sqrt(4 * np.pi / exact.ETA)
    text = f"TICRA SWE file\nsimulated\n 16 24 {highest} {highest}\n Frequency = {exact.FREQUENCY:.6E} Hz\n0\n0\n\n\n"

    def coefficients(m, n):
        def legendre(angle):
            norm = np.sqrt((n + 0.5) * factorial(n - abs(m)) / factorial(n + abs(m)))
            return (-1) ** abs(m) * norm * lpmv(abs(m), n, np.cos(angle))

        slope, over_sine = (legendre(theta + 1e-6) - legendre(theta - 1e-6)) / 2e-6, m * legendre(theta) / np.sin(theta)
        common = np.sqrt(2 / (n * (n + 1))) * (-1) ** max(m, 0) * np.exp(1j * m * phi) * (-1j) ** n
        functions = common * np.array([[over_sine, 1j * slope], [slope, 1j * over_sine]])
        return np.sum(field * functions.conj() * np.tile(weights, 24), axis=(1, 2)) / 48

    for order in range(highest + 1):
        modes = [(m, n) for n in range(max(order, 1), highest + 1) for m in dict.fromkeys((-order, order))]
        stored = np.array([coefficients(m, n) for m, n in modes]).T / np.sqrt(8 * np.pi)
        text += f"{order} {np.sum(np.abs(stored) ** 2) / 2:.7E}\n" + rows_of(*parts(stored))
    return text


def nsi(phi_span=180):
    theta, phi = (
        each.ravel() for each in np.meshgrid(np.arange(-90, 91.0, 15), np.arange(-phi_span, phi_span + 1.0, 15))
    )
    pair = field_along(*axes(np.abs(theta), phi + 180 * (theta <= 0)))
    text = (
        f"Far-field amplitude, Eprincipal: Linear, Tau = 0.000  deg\nNSI2000 V4\n#pts = 13\n#pts = {len(phi) // 13}\n"
    )
    text += f"Coordinate system: Th-Phi; Polarization: L2 Eth-Eph, Auto Tau: Off\n1  {exact.FREQUENCY / 1e9:.7f}  GHz\n"
    for name, each in zip("PX", pair, strict=True):
        text += f"\nTheta(deg)  Phi(deg)    Amp     Phase    {name}-pol Data starts on next line:\n"
        text += rows_of(theta, phi, 20 * np.log10(np.abs(each)), np.angle(each, deg=True))
    return text


HORN = exact.Antenna(
    *(
        ([x, y, z], np.array([1, 0.4j, 0]) * np.exp(-3 * (x**2 + y**2) - 1.5j * x + 0.6j * y - 1j * exact.K * z))
        for x in np.arange(-1, 1.1, 0.4)
        for y in np.arange(-1, 1.1, 0.4)
        for z in (-0.05, -0.3)
    )
)
"""A beam that leans towards +x and -y, so that a mirrored or conjugated scan shows."""


def nsi_scan(tables=(1, 2), unit=("meters", "m", 1.0), points=(25, 23), beams=None):
    """A planar scan of `HORN`, 2.5 m before it and in steps of 0.45 m. Table 1 is E_x, and table 2 is E_y."""
    word, symbol, metres = unit
    x, y = (each.ravel() for each in np.meshgrid(*(0.45 * (np.arange(count) - (count - 1) / 2) for count in points)))
    fields = HORN.fields(np.column_stack([x, y, 0 * x + 2.5]))[0]
    beams = beams or "Beam  Frequency  Y axis  X axis  Pol axis\n1  {}  Y axis  X axis  Dual-pol"
    text = f"""Near-field amplitude, Response to probe-{tables[0]}: Linear, Tau = 0 deg
Normalization: None

NSI2000 V4, Filename:simulated.nsi
{beams.replace("{}", f"{exact.FREQUENCY / 1e9:.7f}  GHz")}

Near-field display setup:
   X ({word})
     Center = 0.000  {symbol}, #pts = {points[0]}
   Y ({word})
     Center = 0.000  {symbol}, #pts = {points[1]}
   Aut Width/Height: {2.6 / metres:.3f}  {symbol}, {2.6 / metres:.3f}  {symbol}
   Probe-to-AUT spacing: {2.5 / metres:.3f}  {symbol}
Measurement type: NF Planar XY
   Probe-1: Lin-0(Ex), Probe-2:Lin-90(Ey)
"""
    for number in tables:
        values = fields[:, number - 1]
        rows = zip(x / metres, y / metres, 20 * np.log10(np.abs(values)), np.angle(values, deg=True), strict=True)
        text += f"\n   X ({word})  Y ({word})    Amp      Phase   Pol-{number} Data starts on next line:\n"
        text += "".join("".join(f"{each:14.6f}" for each in row) + "\n" for row in rows)
    return text


def feko():
    names = " ".join(f'"{each}"' for each in ("Theta", "Phi", "Re(Etheta)", "Im(Etheta)", "Re(Ephi)", "Im(Ephi)"))
    header = (
        f"##File Type: Far field\n#Frequency: {exact.FREQUENCY}\n#No. of Theta Samples: 13\n#No. of Phi Samples: 24\n"
    )
    return f"{header}# {names}\n" + rows_of(THETA, PHI, *parts(field_along(*axes(THETA, PHI))))


def cst_source():
    header = f"// CST Farfield Source File\n3.0\nFarfield\n1\n0 0 0\n0 0 1\n1 0 0\n1\n1\n1\n{exact.FREQUENCY}\n24 13\n"
    return header + rows_of(PHI, THETA, *parts(field_along(*axes(THETA, PHI))))


def grasp_cuts():
    cuts = np.split(field_along(*axes(THETA, PHI)) / ONE_WATT, 24, axis=1)
    return "".join(f"a cut\n0 15 13 {15 * index} 1 1 2\n" + rows_of(*parts(each)) for index, each in enumerate(cuts))


def hfss():
    order = np.lexsort([PHI, THETA])
    return "0 180 13\n0 345 24\n" + rows_of(*parts(field_along(*axes(THETA[order], PHI[order]))))


def nec():
    polar = [part for each in field_along(*axes(THETA, PHI)) for part in (np.abs(each), np.angle(each, deg=True))]
    rows = [
        f"{t:.2f} {p:.2f} 0 0 0 0 0 LINEAR " + " ".join(f"{x:.6f}" for x in row)
        for t, p, *row in zip(THETA, PHI, *polar, strict=True)
    ]
    return "\n".join(["NUMERICAL ELECTROMAGNETICS CODE", "RADIATION PATTERNS", *rows, "TOTAL RUN TIME"])
