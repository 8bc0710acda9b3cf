"""A model file and an export tell what they hold, and each is named when given for the other."""

import pytest
import safetensors

from robustasr import InputError, Recognizer
from robustasr._runtime.exported import Exported
from robustasr._runtime.files import ExportedFile


def test_files_with_the_embedding_carry_its_notice(trained, exported, model_file, tmp_path):
    trained("commands").save(tmp_path / "wake")
    ours, other = (
        safetensors.safe_open(x, "pt").metadata() for x in (tmp_path / "wake", model_file)
    )
    notice = ExportedFile.read(exported).metadata["notice"]
    assert ("CC BY-NC-SA" in notice, ours["notice"], "notice" in other) == (True, notice, False)


def test_a_good_file_of_the_other_kind_is_not_called_damaged(exported, model_file):
    with pytest.raises(InputError, match="is an export, which `robustasr-runtime`"):
        Recognizer.load(exported)
    with pytest.raises(InputError, match="is a model file.*`robustasr export`"):
        Exported.read(model_file)
