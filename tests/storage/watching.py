"""Shows a search as a checkpoint has left it."""

import contextlib
import types
from unittest import mock

from torchgad.search.driver import Search


@contextlib.contextmanager
def first_state(stop=False):
    """Notes the search before its first step. With `stop`, it is interrupted there."""
    first, step = types.SimpleNamespace(search=None), Search.step

    def noting(search):
        if first.search is None:
            first.search, first.steps, first.seeds = search, search.steps, search.seeds.drawn
            first.force_calls = search.meter.force_calls
            first.derivative_calls = search.meter.derivative_calls
            first.finding = search.stepper.finding()
            # The output of a classic method is an average, and not the end of its path.
            first.places = [first.finding.x, getattr(search.stepper, "path", first.finding).x]
            if stop:
                raise KeyboardInterrupt
        return step(search)

    with mock.patch.object(Search, "step", noting):
        yield first
