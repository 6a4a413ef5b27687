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
    release: Version | None
    also: Version | None
    failed: bool = False
    # By case: the seconds of each version, and of each outside peer with the version whose JAX it used.
    _versions: dict = field(default_factory=lambda: defaultdict(dict))
    _peers: dict = field(default_factory=lambda: defaultdict(list))

    @property
    def versions(self):
        """Ours comes first."""
        return [version for version in (OURS, self.also, self.release) if version]

    @property
    def current(self):
        return [version for version in self.versions if version is not self.release]

    def each(self, target, /, *, released=(), **arguments):
        """Each version and its figures. `released` changes release 0.1's arguments; None leaves it out."""
        for version in self.current if released is None else self.versions:
            changes = dict(released) if version is self.release else {}
            call = measure if version is OURS else self.attempt
            if (figures := call(target, version=version, **arguments | changes)) is not None:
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
        """Keep a version's time. Returns how many times as fast ours is, as a cell."""
        self._versions[case][version] = seconds
        return "" if version is OURS else self._lead(case, OURS, seconds)

    def score_peer(self, case, name, seconds, beside=None):
        """The same for an outside peer. One that uses JAX competes only `beside` the version on that JAX."""
        self._peers[case].append((seconds, name, beside))
        return self._lead(case, beside or OURS, seconds)

    def peer_label(self, name, beside):
        return name + (beside or OURS).label.removeprefix(OURS.label)

    def summary(self):
        heading = ["workload", "fastest outside peer", "sqjax is faster by", "faster than 0.1 by"]
        if self.also:
            heading += [f"{self.also.label}: time against sqjax", "its fastest peer", "it is faster by"]
        if self._versions:
            yield heading
        for case, times in self._versions.items():
            row = [case, *self._fastest(case, OURS), self._lead(case, OURS, times.get(self.release))]
            if self.also:
                row += [self._lead(case, OURS, times.get(self.also)), *self._fastest(case, self.also)]
            yield row

    def _fastest(self, case, version):
        rivals = [(seconds, name) for seconds, name, beside in self._peers[case] if beside in (None, version)]
        seconds, name = min(rivals, default=(None, ""))
        return name, self._lead(case, version, seconds)

    def _lead(self, case, version, seconds):
        own = self._versions[case].get(version)
        return "" if own is None or seconds is None else times(seconds / own)


def times(ratio):
    return f"{ratio:,.{2 if ratio < 10 else 1 if ratio < 100 else 0}f}×"


def per_run(figures):
    return figures["seconds"] / figures["runs"]
