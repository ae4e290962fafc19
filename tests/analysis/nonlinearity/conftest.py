import pytest
import tomlkit

from stirloop.analysis.nonlinearity.operating import operating_point
from stirloop.plants.builtin import load_model


@pytest.fixture
def model_file(tmp_path):
    """Writes a model in seconds; states and inputs start at 1 unless `initial` says otherwise."""

    def write(derivatives, outputs=None, inputs=("u",), initial=None):
        def starting(names):
            return {name: (initial or {}).get(name, 1.0) for name in names}

        tables = {"time_unit": "s", "states": starting(derivatives), "inputs": starting(inputs)}
        path = tmp_path / "model.toml"
        path.write_text(
            tomlkit.dumps(tables | {"derivatives": derivatives, "outputs": outputs or {}})
        )
        return path

    return write


@pytest.fixture
def point_of(model_file):
    return lambda *tables, **more: operating_point(load_model(model_file(*tables, **more)))
