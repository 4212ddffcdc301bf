from pipelines.command.terminal import Pace


def lines_of(seconds_a_piece, pieces, *, has_bar):
    """The first piece ends after 40 seconds, as if it had compiled its kernels."""
    times = iter([0, *(40 + seconds_a_piece * done for done in range(pieces))])
    pace = Pace(times.__next__)
    updates = [(0, 0), *((done, pieces) for done in range(1, pieces + 1))]
    return [line for update in updates for line in pace.lines("simulate", *update, has_bar=has_bar)]


def test_a_long_stage_is_estimated_once_and_at_its_start():
    assert lines_of(1, 603, has_bar=True) == ["Simulate: an estimated 10 minutes more, at the present pace."]


def test_with_no_bar_a_stage_says_how_far_it_has_got():
    assert lines_of(1, 25, has_bar=False) == ["Simulate...", "Simulate: 44%", "Simulate: 84%"]
    assert lines_of(0.1, 25, has_bar=False) == ["Simulate..."]
