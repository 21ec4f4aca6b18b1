"""A launcher whose plugin is not installed."""

from hydra.errors import MissingConfigException

from torchdarn.config.grid import explain_error


def test_the_error_names_the_plugin_unless_the_launcher_is_misspelt():
    def said(name):
        return explain_error(MissingConfigException(f"In 'hydra/config': Could not find 'hydra/launcher/{name}'"))

    assert said("ray").endswith("pip install hydra-ray-launcher")
    assert said("submitit_slurm").endswith("pip install hydra-submitit-launcher")
    assert "pip" not in said("submitit_slrum")
