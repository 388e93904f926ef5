"""What `help`, `inspect` and completion see. `static_types.py` has what a type checker sees."""

import inspect
import pydoc
import subprocess
import sys

import pytest
import xarray as xr

import xflowcast as xf
from xflowcast.scores.engine.evaluation import Evaluation

METHODS = [name for name in vars(xf.Flowcast) if not name.startswith("_")]
DEFAULTS = {"dim": None, "weights": "auto", "skipna": False, "names": None, "period": None}
FIELD = xr.DataArray([1.0, 2.0], dims="member", name="air")


@pytest.mark.parametrize("data", [FIELD, FIELD.to_dataset()], ids=["DataArray", "Dataset"])
def test_each_method_is_the_function_of_its_name_without_the_first_argument(data):
    assert set(METHODS) <= set(dir(data.flowcast))
    for name in METHODS:
        function, method = getattr(xf.Flowcast, name), getattr(data.flowcast, name)
        parameters = list(inspect.signature(function).parameters.values())
        assert function.__name__ == name
        assert method.__self__ is data
        assert list(inspect.signature(method).parameters.values()) == parameters[1:]
        assert function.__doc__.splitlines()[0] in pydoc.render_doc(method)


@pytest.mark.parametrize("name", xf.scores.__all__)
def test_each_score_names_and_describes_the_shared_options(name):
    score = getattr(xf.scores, name)
    parameters = inspect.signature(score).parameters
    assert inspect.Parameter.VAR_KEYWORD not in {p.kind for p in parameters.values()}
    for option, default in DEFAULTS.items():
        assert parameters[option].kind is inspect.Parameter.KEYWORD_ONLY
        assert parameters[option].default == default
        assert f"\n{option} : " in inspect.getdoc(score)


@pytest.mark.parametrize("name", xf.scores.__all__)
def test_each_score_hands_on_the_shared_options(name, monkeypatch):
    class Reached(Exception):
        pass

    def stop(forecast, truth, options, *others, **flags):
        raise Reached(options._asdict())

    monkeypatch.setattr(Evaluation, "of", stop)
    score, given = getattr(xf.scores, name), {option: object() for option in DEFAULTS}
    required = [p for p in inspect.signature(score).parameters.values() if p.default is p.empty]
    with pytest.raises(Reached) as reached:
        score(**{p.name: FIELD for p in required}, **given)
    assert reached.value.args == (given,)


@pytest.mark.parametrize("module", [xf.scores, xf.systems])
def test_completion_shows_the_public_functions_and_no_machinery(module):
    functions = [name for name, value in vars(module).items() if inspect.isfunction(value)]
    assert dir(module) == sorted(name for name in functions if not name.startswith("_"))


def test_listing_the_methods_and_reading_a_score_load_neither_torch_nor_matplotlib():
    code = (
        "import sys, xarray, xflowcast; methods = xarray.Dataset().flowcast;"
        "dir(methods), methods.crps, methods.fit;"
        "print(sorted({'torch', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
