"""A transform's result as one HTML page to hand to a colleague."""

import html
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import uavlab
from uavlab.band import is_band, stack, tone, tones
from uavlab.catalog import CampaignLike
from uavlab.jobs.summary import facts, title
from uavlab.jobs.validation import Validation, comparison_table, validate
from uavlab.jobs.verdict import headline, verdict
from uavlab.metadata import about, with_findings
from uavlab.patterns.comparison import overlay_patterns
from uavlab.patterns.kinds import port_names
from uavlab.patterns.pairing import some_names
from uavlab.reporting import Progress, UavlabError, collect_findings, no_progress, silenced
from uavlab.self_calibration.report import was_calibrated

from .markup import GRADES, bullets, finding_notices, notice, table
from .plots.errors import correction_figures, plot_error_budget
from .plots.feeds import plot_calibration
from .plots.figures import chosen, side_by_side
from .plots.patterns import plot_cuts, plot_sky
from .plots.spectra import plot_spectrum
from .plots.validation import log_difference_figure, plot_near_field, plot_overlay
from .report import write_page
from .style import INK, NOTHING_DB

Part = Any
"""HTML, or a plot."""

_MOST_IN_DETAIL, _MOST_IN_A_BUNDLE, _MOST_TRACKS, _MOST_FLIGHTS, _MOST_ROWS = 2, 32, 4, 2, 16
_STYLE = f"""
body {{max-width: 1400px; padding: 0 24px; color: #222}}
h1, h2 {{color: {INK}}} h1 {{font-size: 24px; margin: 0 0 12px}} h1, td, [role] {{overflow-wrap: anywhere}}
h2 {{margin-top: 36px; border-bottom: 2px solid #cfd5db}} p, ul {{max-width: 900px}}
#verdict {{font-size: 17px}} #verdict div {{padding: 12px 16px !important}}
nav {{margin: 12px 0}} nav a {{margin-right: 18px}}
.plots {{grid-template-columns: repeat(auto-fit, minmax(max(300px, 30%), 1fr)); margin: 12px 0}}
.options ul {{columns: 260px}}
.table {{overflow-x: auto; margin: 8px 0}} .table td {{white-space: nowrap}} summary {{cursor: pointer; margin: 8px 0}}
"""


def check_report_path(path: str | os.PathLike[str]) -> Path:
    """Refuse a path that cannot take a report, before the work starts."""
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise UavlabError(f"{path}: the name of a report must end in .html")
    if path.is_dir():
        raise UavlabError(f"{path}: this is a folder, where a file is expected")
    folder = next(each for each in path.absolute().parents if each.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise UavlabError(f"{path}: the file cannot be written, as {folder} is not a folder that takes new files")
    return path


def save_result_report(
    campaign: CampaignLike,
    result: xr.Dataset,
    path: str | os.PathLike[str],
    *,
    others: Mapping[str, xr.Dataset] | None = None,
    ports: str | Sequence[str] | None = None,
    progress: Progress = no_progress,
) -> Path:
    """Write a result as one HTML page that needs no server and no internet.

    It opens with `uavlab.verdict`. Then come the patterns with their bands, the corrections, the error budget, the
    comparisons of `uavlab.validate`, the settings and the inputs' checksums. Of a band it gives every tone's
    verdict and figures, and plots the highest.

    Parameters
    ----------
    campaign
        That of the result: a campaign file, its folder, a catalog name or a loaded campaign.
    result
        From `uavlab.transform`, best with `uncertainty=True`.
    path
        The HTML file to write.
    others
        By label, more patterns to compare it with, of any kind that `uavlab.compare_patterns` takes.
    ports
        Those to plot in detail. Of more than two, the default is a typical one and the worst. Tables list them all.
    progress
        Called with the name of a stage and the fraction of it that is done.

    Returns
    -------
    pathlib.Path
        That path.

    Examples
    --------
    >>> uavlab_widgets.save_result_report("array4-faults", result, "report.html", ports="e01").name
    'report.html'
    """
    path, campaign = check_report_path(path), uavlab.load_campaign(campaign)
    whole, result = result, tones(result)[-1]
    with collect_findings() as later:
        validation = validate(campaign, whole, others, progress=progress)
        shown, why_shown = _ports_in_detail(result, ports)
        progress("Working out the beams' figures", 0.0)
        by_tone = uavlab.beam_metrics(whole) if is_band(whole) else None
        with silenced() if is_band(whole) else nullcontext():  # the band's figures have given its warnings
            figures = uavlab.summary(result)
    if len(figures) == 1:  # a lone port has nothing to be calibrated against
        figures = figures.drop(columns=figures.filter(like="calibration").columns)
    whole = whole if is_band(whole) else result
    whole = with_findings(whole, [*about(whole).findings, *later])
    progress("Drawing the report", 0.0)
    with silenced():  # the plots repeat work whose warnings are on the page already
        sections = {} if by_tone is None else {"The band": _band(whole, by_tone, validation, shown)}
        sections |= {
            "Patterns": _patterns(result, figures, shown, why_shown),
            "Corrections": _corrections(result),
            "Error budget": _budget(result),
            "Comparisons": _comparisons(result, validation.at_frequency(about(result).frequency_hz), shown),
            "Settings": _settings(result, campaign.description),
            "Checksums": _checksums(result),
        }
    grade, text = verdict(whole, validation.comparisons)
    links = "".join(f'<a href="#section{number}">{name}</a>' for number, name in enumerate(sections))
    parts = [
        f"<h1>{html.escape(title(whole))}</h1>",
        f'<div id="verdict">{notice(text, GRADES[grade])}</div><nav>{links}</nav>',
        finding_notices(about(whole).findings),
    ]
    for number, (name, section) in enumerate(sections.items()):
        parts += [f'<h2 id="section{number}">{name}</h2>', *section]
    write_page(path, f"Patterns of {title(whole)}", parts, _STYLE)
    progress("Done", 1.0)
    return path


def _text(*sentences: str) -> str:
    return f"<p>{html.escape(' '.join(filter(None, sentences)))}</p>"


def _heading(text: str) -> str:
    return f"<h3>{html.escape(text)}</h3>"


def _folded(summary: str, parts: list[Part]) -> list[Part]:
    return [f"<details><summary>{html.escape(summary)}</summary>", *parts, "</details>"]


def _table(frame: pd.DataFrame, decimals: int = 2) -> list[Part]:
    """A long table is folded away."""
    drawn = [f'<div class="table">{table(frame, decimals)}</div>']
    return drawn if len(frame) <= _MOST_ROWS else _folded(f"Table of {len(frame)} rows", drawn)


def _ports_in_detail(result: xr.Dataset, ports: str | Sequence[str] | None) -> tuple[list[str], str]:
    """The ports to plot, and a sentence on their choice."""
    names = port_names(result)
    if ports is not None:
        if not (wanted := [ports] if isinstance(ports, str) else list(ports)):
            raise UavlabError("there is no port to plot")
        return [chosen("port", port, names) for port in wanted], ""
    if len(names) <= _MOST_IN_DETAIL:
        return names, ""
    if "error_budget_db" in result:
        errors, measure = (10 ** (result["error_budget_db"] / 10)).sum("cause").values, "estimated error"
    else:
        errors, measure = result.get("residual_db", result["co_polar_deg"] * 0).values, "residual"
    order = np.argsort(errors)
    typical, worst = names[order[(len(order) - 1) // 2]], names[order[-1]]
    return [
        typical,
        worst,
    ], f"Plots show {typical}, which has the median {measure}, and {worst}, which has the largest."


def _has_beam(result: xr.Dataset) -> bool:
    return result.sizes["port"] > 1 and "port_position_m" in result


def _band(band: xr.Dataset, figures: xr.Dataset, validation: Validation, shown: list[str]) -> list[Part]:
    rows = [
        (f"{hz / 1e6:g}", *headline(tone(band, hz), validation.at_frequency(hz).comparisons))
        for hz in about(band).frequencies_hz
    ]
    figures = figures.assign_attrs(origin=about(band).origin)
    parts = [*_table(pd.DataFrame(rows, columns=["MHz", "grade", "verdict"])), plot_spectrum(figures, port=shown)]
    parts += [plot_calibration(band)] if len(rows) > 1 and _has_beam(band) else []
    table = stack({about(each).frequency_hz: each.to_dataframe() for each in tones(figures)})
    return [*parts, *_table(_with_sigmas(table)), _text(f"What follows is at {rows[-1][0]} MHz, the highest tone.")]


def _patterns(result: xr.Dataset, figures: pd.DataFrame, shown: list[str], why_shown: str) -> list[Part]:
    has_bars = "error_budget_db" in result
    parts = [
        _text(
            "Components are Ludwig's third, and levels are against each port's own peak.",
            "A band is one RMS error to either side." * has_bars,
            "Grey marks the angles beyond the validity angle, where a pattern is an extrapolation.",
            why_shown,
        )
    ]
    for port in shown:
        own = result.sel(port=[port])
        plots = [plot_cuts(own, 0), plot_cuts(own, 90), plot_sky(own)]
        parts.append(side_by_side(plots, 3))
    if _has_beam(result):
        beam, step = uavlab.array_beam(result), (result.sizes["port"] - 1) // _MOST_IN_A_BUNDLE + 1
        elements = result.drop_dims("draw", errors="ignore").isel(port=slice(None, None, step))
        parts += [
            _heading("The array"),
            _text(
                "The beam is the sum of the ports' patterns, equalised at boresight.",
                f"One port in {step} is drawn beside it." * (step > 1),
            ),
            side_by_side([plot_cuts(beam, components=["co", "cross"]), plot_cuts(elements)]),
            *_table(uavlab.beam_metrics(beam).to_dataframe().pipe(_with_sigmas)),
        ]
    first_of_beam = figures.columns.get_loc("peak_theta_deg")
    of_fit, of_beam = figures.iloc[:, :first_of_beam], figures.iloc[:, first_of_beam:]
    return [*parts, _heading("Figures of each port"), *_table(_with_sigmas(of_beam)), *_table(_with_sigmas(of_fit))]


def _with_sigmas(figures: pd.DataFrame) -> pd.DataFrame:
    """Each figure and its `_sigma` in one column, without those that no port has."""
    joined = figures.dropna(axis="columns", how="all").copy()
    for name in [name for name in joined if f"{name}_sigma" in joined]:
        pairs = zip(figures[name], joined.pop(f"{name}_sigma"), strict=True)
        joined[name] = [f"{value:.2f} ± {sigma:.2f}" if np.isfinite(value + sigma) else value for value, sigma in pairs]
    return joined.reset_index()


def _corrections(result: xr.Dataset) -> list[Part]:
    parts = [bullets(about(result).self_calibration) or _text("The result was made without self-calibration.")]
    if was_calibrated(result):
        parts += _table(uavlab.corrections(result).to_dataframe().reset_index(), 3)
    if figures := correction_figures(result):
        parts.append(side_by_side(figures, 3))
    return parts


def _budget(result: xr.Dataset) -> list[Part]:
    if "error_budget_db" not in result:
        return [_text("The result was made without error bars. Transform it again with error bars to have a budget.")]
    budget = uavlab.error_budget(result)
    budget = budget.where(budget > NOTHING_DB).dropna(axis="columns", how="all").rename_axis(columns=None)
    explanation = "Each cause's RMS error within the validity angle, in dB against the port's peak. They add in power."
    return [
        _text(about(result).error_advice),
        _text(explanation),
        plot_error_budget(result.isel(cause=(result["error_budget_db"] > NOTHING_DB).any("port").values)),
        *_table(budget.reset_index(), 1),
    ]


def _comparisons(result: xr.Dataset, validation: Validation, shown: list[str]) -> list[Part]:
    parts = [notice(line) for line in validation.notes]
    if validation.near_field is not None:
        parts += _near_field(validation.near_field, shown)
    parts.append(_heading("Other patterns"))
    if not validation.comparisons:
        return [*parts, _text("There is no simulated pattern and no far-field flight to compare the result with.")]

    parts.append(_text("Each is put on the result's frame, phase origin and constant."))
    flown = validation.patterns.get("flown", xr.Dataset())
    flights = list(dict.fromkeys(flown["flight"].values)) if "flight" in flown.coords else []
    cuts: list[dict[str, Any]] = [{"flight": name} for name in flights[:_MOST_FLIGHTS]]
    cuts += [{"plane_deg": plane_deg} for plane_deg in (0, 90)][len(cuts) :]
    for port in shown:
        knowing = {
            label: validation.patterns[label]
            for label, compared in validation.comparisons.items()
            if compared["rms_error_db"].reindex(port=[port]).notnull().all()
        }
        own_cuts = cuts if "flown" in knowing else [{"plane_deg": 0}, {"plane_deg": 90}]
        if knowing:
            plots = [plot_overlay(overlay_patterns(result.sel(port=[port]), knowing, **cut)) for cut in own_cuts]
            parts += plots if port == shown[0] else _folded(f"Port {port}", plots)
    if _has_beam(result):
        for overlay in (overlay_patterns(result, validation.patterns, **cut, beam=True) for cut in cuts):
            known = overlay["difference"].isel(pattern=slice(1, None)).notnull().any(["pattern", "angle_deg"])
            parts += [plot_overlay(overlay, port) for port in overlay["port"].values[known.values]]
    if result.sizes["port"] > _MOST_IN_DETAIL:
        pairs = {f"transformed against {label}": compared for label, compared in validation.comparisons.items()}
        if validation.simulated_against_flown is not None:
            pairs["simulated against flown"] = validation.simulated_against_flown
        parts.append(log_difference_figure(pairs, result))
    for label, compared in validation.comparisons.items():
        parts += [_heading(f"Against the {label} patterns"), _text(_agreement(compared))]
        parts += [bullets(about(compared).required("assumptions").splitlines()), *_table(comparison_table(compared))]
    return parts


def _agreement(compared: xr.Dataset) -> str:
    sentence = f"The RMS difference reaches {compared['rms_error_db'].max().item():.1f} dB against the peak."
    if "within_two_sigma" not in compared:
        return sentence
    return (
        f"{sentence} {compared['within_two_sigma'].mean().item():.0%} of the differences lie within two sigma. "
        "About 98% would if the error bars were right and the other pattern had no error of its own."
    )


def _near_field(near_field: xr.Dataset, shown: list[str]) -> list[Part]:
    tracks = list(dict.fromkeys(near_field["track"].values))
    parts = [
        _heading("Measured and fitted near field"),
        _text(
            "The samples, as self-calibration left them, beside what the result's sources give at the same poses.",
            "These are the fitted samples, so a small difference is no proof of the far field.",
            "The fit used magnitudes alone." * (not about(near_field).has_phase),
            f"Not drawn: {some_names(tracks[_MOST_TRACKS:])}." * (len(tracks) > _MOST_TRACKS),
        ),
    ]
    drawn = near_field.isel(sample=near_field["track"].isin(tracks[:_MOST_TRACKS]).values)
    for port in shown:
        if drawn["measured"].sel(port=port).notnull().any():
            summary = f"Port {port} is fitted to {near_field['misfit_db'].sel(port=port).item():.1f} dB"
            maps = plot_near_field(drawn, port)
            parts += [_text(f"{summary}."), maps] if port == shown[0] else _folded(summary, [maps])
    return parts


def _settings(result: xr.Dataset, description: str) -> list[Part]:
    lines = [line for line in facts(result) if line not in about(result).self_calibration]
    steps = [step for step in about(result).history if step != "self-calibrated"]  # it may have corrected nothing
    lines += [f"Flights: {', '.join(about(result).flights)}", f"Steps: {'; '.join(steps)}"]
    settings = about(result).settings
    values = [", ".join(value) if isinstance(value, list) else value for value in settings.values()]
    listed = ["(default)" if value is None else str(value) or "(none)" for value in values]
    options = bullets([f"{name} = {value}" for name, value in zip(settings, listed, strict=True)])
    return [_text(description), bullets(lines), f'<div class="options">{options}</div>']


def _checksums(result: xr.Dataset) -> list[Part]:
    checksums = about(result).checksums
    return _table(pd.DataFrame({"input file": list(checksums), "SHA-256": list(checksums.values())}))
