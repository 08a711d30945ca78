import sys

import matplotlib.pyplot as plt
import pytest
import scanpy as sc

import sc_droplasso as sdl


@pytest.fixture
def shown(monkeypatch):
    calls = []
    monkeypatch.setattr(plt, "show", lambda: calls.append(True))
    before = sc.settings.autoshow
    yield calls
    sc.settings.autoshow = before


@pytest.mark.parametrize(("autoshow", "show", "wanted"), [(True, None, 1), (False, None, 0), (False, True, 1)])
def test_scanpys_setting_is_the_default(fitted, shown, autoshow, show, wanted):
    sc.settings.autoshow = autoshow
    axes = sdl.pl.cv(fitted, show=show)
    assert (len(shown), axes is None) == (wanted, wanted)


def test_scanpy_is_not_imported_to_ask(fitted, monkeypatch, shown):
    monkeypatch.delitem(sys.modules, "scanpy")
    sdl.pl.cv(fitted)
    assert shown
    assert "scanpy" not in sys.modules
