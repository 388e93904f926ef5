import pandas as pd
import pytest
import xarray as xr
from cases import assert_close, ensemble, waves

import xflowcast as xf
from xflowcast.cli import demo, main
from xflowcast.cli.tables import as_csv


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli")
    waves().to_netcdf(path / "data.nc")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(path)
        for line in (
            "fit data.nc model --end 2001-01-10 --max-steps 3 --network mlp --quiet",
            "forecast model data.nc out.zarr --start 2001-01-11 --every 3 --steps 2 --members 4 "
            "--sigma 0.2",
        ):
            assert main(line.split()) == 0
    return path


@pytest.fixture
def run(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def command(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def test_commands_give_what_the_accessor_gives(run, folder):
    data, model = xr.open_dataset(folder / "data.nc"), xf.load_model(folder / "model")
    forecast = data.flowcast.perturb(
        0.2, 4, init_times=data.time[40::3], model=model
    ).flowcast.forecast(2, model=model)
    card = forecast.flowcast.score(data, baselines="persistence")["t"]
    for name in ("card.nc", "card.csv"):
        assert run(f"score out.zarr data.nc --baselines persistence --output {name}")[0] == 0
    assert_close(xr.open_dataset(folder / "card.nc")["t"], card)
    table = pd.read_csv(folder / "card.csv")
    assert_close(table.value.to_numpy(), card.values.ravel())
    assert (table.variable[0], table.units[0], table["lead_time (h)"][0]) == ("t", "K", 6)
    status, printed, _ = run("score out.zarr data.nc --bootstrap 50")
    assert status == 0
    assert "crps (K)" in printed
    assert f"{card.sel(source='forecast', metric='crps')[0]:.4g}" in printed


def test_a_methods_options_a_reference_and_another_perturbation(run, folder):
    shared = "--max-steps 2 --network mlp --no-perturber --quiet"
    assert run(f"fit data.nc direct --method direct --horizon 3 {shared}")[0] == 0
    options = "--reference direct --options penalty=0.5 residual=True"
    assert (
        "penalty=0.5, residual=True"
        in run(f"fit data.nc pulled --method gaussian {options} {shared}")[1]
    )
    options = "--perturbation uniform --sigma 0.1 --start 2001-01-15 --members 2"
    assert run(f"forecast pulled data.nc uniform.zarr {options}")[0] == 0
    data, model = xr.open_dataset(folder / "data.nc"), xf.load_model(folder / "pulled")
    states = data.flowcast.perturb(0.1, 2, method="uniform", init_times=data.time[56:], model=model)
    assert_close(xr.open_zarr(folder / "uniform.zarr").t, states.flowcast.forecast(model=model).t)


def test_a_backtest_scored_by_region_and_hour_with_skill(run, folder):
    line = "backtest data.nc past.zarr --steps 2 --folds 2 --members 3 --every 1 --method var"
    assert run(line)[0] == 0
    data = xr.open_dataset(folder / "data.nc")
    past = data.flowcast.backtest(2, 2, 3, 1, method="var")
    assert_close(xr.open_zarr(folder / "past.zarr").t, past.t)
    assert "--overwrite" in run(line)[2]

    options = "--regions south=-90,0,-100,100 --by hour --skill persistence --below 7degC 280K"
    assert run(f"score past.zarr data.nc {options} --output skill.csv")[0] == 0
    south = {"south": {"lat": (-90, 0), "lon": (-100, 100)}}
    card = past.flowcast.score(
        data, regions=south, by="hour", skill="persistence", below=["7degC", "280K"]
    )
    table = pd.read_csv(folder / "skill.csv", dtype={"units": str})
    assert_close(table.value.to_numpy(), card.t.values.ravel())
    assert set(table.units[table.source == "skill"]) == {"1"}
    options = "--regions tropics --baselines same=past.zarr --skill same --metrics crps"
    last = run(f"score past.zarr data.nc {options}")[1].splitlines()[-1].split()
    assert last[:4] == ["skill", "tropics", "12", "0"]


def test_names_stay_text_in_csv():
    forecast, truth = (array.rename("=1+1").to_dataset() for array in ensemble())
    assert as_csv(forecast.flowcast.score(truth)).splitlines()[1].startswith("'=1+1,")


@pytest.mark.parametrize(
    ("path", "fact"), [("model", "40 frames"), ("data.nc", "6 h"), ("out.zarr", "member: member")]
)
def test_info(run, path, fact):
    assert fact in run(f"info {path}")[1]


@pytest.mark.parametrize("command", ["", "fit", "backtest", "forecast", "score", "info", "demo"])
def test_help(run, command):
    status, printed, _ = run(f"{command} --help")
    assert (status, printed[:16]) == (0, "usage: xflowcast")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required"),
        ("fit nothing.nc m", "found none"),
        ("fit data.nc .", "left alone"),
        ("fit data.nc m --max-steps many", "invalid int"),
        ("fit data.nc m --options magic=1", "no argument 'magic'"),
        ("fit data.nc m --start 2050", "enclose some"),
        ("forecast nothing data.nc o.zarr", "saved model"),
        ("forecast model data.nc o.zarr --steps 0", "steps"),
        ("forecast model data.nc out.zarr --start 2001-01-11", "another model"),
        ("score out.zarr data.nc --metrics magic", "one of"),
        ("score out.zarr data.nc --output card.xlsx", ".csv or .nc"),
        ("score out.zarr data.nc --regions box=1,2", "invalid region"),
        ("score out.zarr data.nc --by week", "one of"),
        ("backtest data.nc p.zarr --steps 40", "Too few starts"),
        ("demo --data nothing.nc", "found none"),
    ],
)
def test_bad_input_is_one_line_and_a_failure(run, line, cause):
    status, printed, reported = run(line)
    errors = [text for text in reported.splitlines() if not text.endswith("...")]
    assert (status, printed, len(errors)) == (2, "", 1)
    assert cause in errors[0]


@pytest.mark.parametrize("source", ["simulation", "grid", "stations"])
def test_demo(run, folder, monkeypatch, source):
    monkeypatch.setattr(demo, "SIMULATED_FRAMES", 40)
    monkeypatch.setattr(demo, "MEMBERS", 2)
    waves().isel(lat=0, drop=True).rename(lon="site").assign_coords(
        site=list("abcdefgh")
    ).to_netcdf(folder / "stations.nc")
    option = {"simulation": "", "grid": "--data data.nc", "stations": "--data stations.nc"}[source]
    status, printed, _ = run(f"demo {option} --max-time 0.5 --figure {source}.png")
    assert status == 0
    assert all(
        column in printed
        for column in ("CRPS persistence", "CRPS climatology", "spread/skill forecast")
    )
    assert "model.verdict for" in printed
    assert (folder / f"{source}.png").read_bytes().startswith(b"\x89PNG")
