"""Pickles made now name no private module, and say which format they have."""

import io
import pickle

import pytest

import gpuipm
from gpuipm import pickling
from tests.released import surface


class Labelled(gpuipm.SDP):
    pass


def test_only_the_package_itself_is_named():
    modules = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    Spy(io.BytesIO(pickle.dumps(surface.samples()))).load()
    assert {module for module in modules if module.startswith("gpuipm")} == {"gpuipm"}


def test_a_newer_format_is_refused_by_name(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(pickling, "FORMAT", pickling.FORMAT + 1)
        data = pickle.dumps(gpuipm.gallery.dense_sdp(2, 1))
    with pytest.raises(gpuipm.InputError, match="newer gpuipm"):
        pickle.loads(data)


def test_a_callers_subclass_and_attributes_survive():
    problem = Labelled([[1]], [[[1]]], [2])
    problem.label = "mine"
    copy = pickle.loads(pickle.dumps(problem))
    assert (type(copy), copy.label, copy.b.tolist()) == (Labelled, "mine", [2])
