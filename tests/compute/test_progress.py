"""What a user is told of the time that is left."""

from types import SimpleNamespace

from pcygflow.compute import progress


def test_the_time_left_holds_for_slow_tasks_that_end_in_bursts(monkeypatch):
    now, said = [0.0], []
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(progress, "say", said.append)
    with progress.progress_bar("run", 0, 10_000, show=True) as advance:
        for burst in range(1, 26):  # two workers each solve 100 models in 40 s
            for delay in (0.0, 0.5):
                now[0] = 40 * burst + delay
                advance(100)

    def seconds_left(line):
        hours, minutes, seconds = map(int, line.split()[-2].split(":"))
        return 3600 * hours + 60 * minutes + seconds

    assert len(said) == 25
    for burst, line in enumerate(said, 1):
        assert 0.9 < seconds_left(line) / (2000 - 40 * burst) < (2.1 if burst < 5 else 1.2)
