"""The forecast asks the solve that will run, and free memory has no say in which that is."""

import pytest

import uavlab
from uavlab.jobs.forecast import transform_cost
from uavlab.methods.inverse_source import choose_solver
from uavlab.options.declaration import checked
from uavlab.options.transform import TransformOptions
from uavlab.sources.learned_fit import LearnedFit


@pytest.mark.parametrize("memory_gb", ["0.01", "1000"])
@pytest.mark.parametrize(
    ("solver", "rows", "unknowns", "has_love", "chosen"),
    [
        ("auto", 10_000, 3000, False, "direct"),
        ("auto", 6000, 6000, False, "blocked"),
        ("auto", 200_000, 3000, False, "blocked"),
        ("auto", 6000, 6000, True, "direct"),
        ("gmres", 10_000, 3000, False, "gmres"),
        ("gmres", 100_000, 30_000, False, "streamed gmres"),
    ],
)
def test_the_problem_alone_chooses_the_solver(monkeypatch, memory_gb, solver, rows, unknowns, has_love, chosen):
    monkeypatch.setenv("UAVLAB_MEMORY_GB", memory_gb)
    assert choose_solver(checked(TransformOptions, {"solver": solver}), rows, unknowns, has_love=has_love) == chosen


@pytest.mark.filterwarnings("ignore::uavlab.UavlabWarning")
def test_the_forecast_of_an_array_has_the_sizes_of_its_layout_solve(small, monkeypatch):
    sizes, cost = [], LearnedFit.cost
    monkeypatch.setattr(LearnedFit, "cost", staticmethod(lambda *given: sizes.append(given) or cost(*given)))
    campaign, options = uavlab.load_campaign(small), checked(TransformOptions, {"self_calibration": False})
    samples = uavlab.read_samples(campaign)
    forecast = transform_cost(campaign, samples, options, 1, None)
    result = uavlab.transform(campaign, samples=samples, directions=[[0, 0]], self_calibration=False)
    assert result.attrs["basis"] == "layout"
    assert sizes[0] == pytest.approx(
        (result.attrs["equations"], result.attrs["unknowns"], result["port"].size), rel=0.2
    )
    assert forecast.operations > cost(*sizes[0]).operations
