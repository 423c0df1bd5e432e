import numpy as np

from torchgad.pathways.route import MOST_TRIES, Atlas, Link


def atlas(places, saddles, tries=None):
    """Minima on a line, from the first to the second. Each saddle is (a, b, energy)."""
    links = [(a, b, Link(i, energy, True)) for i, (a, b, energy) in enumerate(saddles)]
    return Atlas(np.abs(np.subtract.outer(places, places)), links, tries or {}, (0, 1), 0.0)


def test_a_route_takes_known_links_and_leaves_the_narrowest_gaps():
    route = atlas([0, 10, 1, 8], [(3, 2, 1.0)]).route()
    assert route.minima == [0, 2, 3, 1] and route.gaps == [(0, 2), (1, 3)]
    assert not route.links[1].forwards


def test_a_gap_that_is_given_up_is_avoided():
    assert atlas([0, 1, 5], [], {(0, 1): MOST_TRIES}).route().minima == [0, 2, 1]


def test_of_whole_routes_the_lowest_is_taken_however_long():
    saddles = [(0, 1, 3.0), (0, 2, 1.0), (2, 1, 2.5), (2, 1, 2.0)]
    assert [link.number for link in atlas([0, 10, 5], saddles).route().links] == [1, 3]


def test_a_detour_is_sought_only_round_a_needless_top():
    for top, place, gaps in [(3.0, 9, [(1, 2)]), (1.1, 9, None), (3.0, 5, None)]:
        found = atlas([0, 10, place], [(0, 2, 1.0), (2, 1, top)])
        detour = found.detour(found.route())
        assert (detour and detour.gaps) == gaps
