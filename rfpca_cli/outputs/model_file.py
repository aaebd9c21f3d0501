"""Writing a model file."""

from rfpca_cli.model_file.container import pack
from rfpca_cli.model_file.layout import content_of
from rfpca_cli.model_file.model import Model
from rfpca_cli.outputs.atomic import replacing


def save_model(model: Model, path: str) -> None:
    content = pack(*content_of(model))
    with replacing(path) as file:
        file.write(content)
