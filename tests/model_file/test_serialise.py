from dataclasses import fields

import pytest

from rfpca_cli.model_file.serialise import KEYS, fields_by_key


@pytest.mark.parametrize("kind", KEYS, ids=lambda kind: kind.__name__)
def test_every_field_has_a_key(kind):
    assert sorted(fields_by_key(kind).values()) == sorted({field.name for field in fields(kind)} - {"format_version"})
