"""What one call of the benchmark measures, and the ratios that it gathers for its summary."""

import sys
from collections import defaultdict
from dataclasses import dataclass, field

from benchmarks.process import measure
from benchmarks.versions import OURS, Version


@dataclass
class Plan:
    quick: bool
    peers: bool
    also: Version | None
    failed: bool = False
    # By case: the seconds of each version, and of each peer with the version whose JAX it used.
    _ours: dict = field(default_factory=lambda: defaultdict(dict))
    _peers: dict = field(default_factory=lambda: defaultdict(list))

    @property
    def versions(self):
        return [OURS, self.also] if self.also else [OURS]

    def each(self, target, /, **arguments):
        """Each version and its figures."""
        for version in self.versions:
            call = measure if version is OURS else self.attempt
            if (figures := call(target, version=version, **arguments)) is not None:
                yield version, figures

    def attempt(self, target, /, **arguments):
        """A measurement whose failure costs its row, and not the table."""
        try:
            return measure(target, **arguments)
        except RuntimeError as error:
            self.fail(error)
            return None

    def fail(self, error):
        self.failed = True
        print(error, file=sys.stderr, flush=True)

    def score(self, case, version, seconds):
        """Keep a version's time, for the peers to be compared with."""
        self._ours[case][version] = seconds

    def score_peer(self, case, name, seconds, beside=None):
        """Keep a peer's time. Returns how many times as fast sqjax is, as a cell.

        A peer that uses JAX competes only `beside` the version on that JAX.
        """
        self._peers[case].append((seconds, name, beside))
        return self._lead(case, beside or OURS, seconds)

    def peer_label(self, name, beside):
        return name + (beside or OURS).label.removeprefix(OURS.label)

    def summary(self):
        if self._peers:
            yield "workload", "solver", "fastest peer", "sqjax is faster by"
        for case, peers in self._peers.items():
            for version in self.versions:
                if rivals := [(seconds, name) for seconds, name, by in peers if by in (None, version)]:
                    seconds, name = min(rivals)
                    yield case, version.label, name, self._lead(case, version, seconds)

    def _lead(self, case, version, seconds):
        own = self._ours[case].get(version)
        return "" if own is None else times(seconds / own)


def times(ratio):
    return f"{ratio:,.{2 if ratio < 10 else 1 if ratio < 100 else 0}f}×"


def per_run(figures):
    return figures["seconds"] / figures["runs"]
