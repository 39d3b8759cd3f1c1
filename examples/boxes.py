"""Tracking bounding boxes: one `Bank` holds every track, and scipy matches detections.

A box is its centre, aspect ratio and height, in pixels. A near object is taller, and
both moves and is misplaced by more pixels, so every noise scales with the height.
"""

import numpy as np
import sympy as sp
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

import kfgen
from kfgen import Model, Sensor

x, y, aspect, height, vx, vy, growth = sp.symbols("x y aspect height vx vy growth")
sway, jitter = sp.symbols("sway jitter", positive=True)
pushed, misplaced = (sway * height) ** 2, (jitter * height) ** 2

boxes = Model(
    "boxes",
    states=[x, y, aspect, height, vx, vy, growth],
    params={sway: 0.002, jitter: 0.03},
    transition=[x + vx, y + vy, aspect, height + growth, vx, vy, growth],
    Q=[0, 0, 1e-5, 0, pushed, pushed, pushed / 25],
    sensors=[
        Sensor(
            "detector",
            {"x": x, "y": y, "aspect": aspect, "height": height},
            R=[misplaced, misplaced, 1e-3, misplaced],
        )
    ],
    x0=[0, 0, 0.4, 100, 0, 0, 0],
)

GATE = chi2.ppf(0.9999, 4)
HITS_TO_CONFIRM = 3
MISSES_TO_END = 8
FASTEST = 0.1  # heights a frame


class Tracker:
    """A detection that fits no track starts one, and a track that goes unseen ends."""

    def __init__(self) -> None:
        self.bank = kfgen.load(boxes).Bank()
        self.hits: dict[int, int] = {}
        self.misses: dict[int, int] = {}

    def step(self, detections: np.ndarray) -> dict[int, int]:
        """Takes a frame's boxes (M, 4). Returns confirmed tracks' ids by detection."""
        self.bank.predict()
        owners = self.match(detections)
        self.bank.update(list(owners.values()), detections[list(owners)])
        for track in self.bank.ids.tolist():
            seen = track in owners.values()
            self.hits[track] += seen
            self.misses[track] = 0 if seen else self.misses[track] + 1
            if self.misses[track] >= (MISSES_TO_END if self.is_confirmed(track) else 1):
                self.bank.remove(track)
                del self.hits[track], self.misses[track]
        for box in np.delete(detections, list(owners), axis=0):
            self.start(box)
        return {i: track for i, track in owners.items() if self.is_confirmed(track)}

    def is_confirmed(self, track: int) -> bool:
        return self.hits[track] >= HITS_TO_CONFIRM

    def match(self, detections: np.ndarray) -> dict[int, int]:
        """Confirmed tracks choose first: a new one is vague, so near to everything."""
        ids, distance = self.bank.ids.tolist(), self.bank.distance(detections)
        owners: dict[int, int] = {}
        for confirmed in True, False:
            rows = [k for k, i in enumerate(ids) if self.is_confirmed(i) == confirmed]
            free = [i for i in range(len(detections)) if i not in owners]
            # Capped, so that a hopeless pair cannot push a good one apart.
            cost = np.minimum(distance[np.ix_(rows, free)], GATE)
            for i, j in zip(*linear_sum_assignment(cost), strict=True):
                if cost[i, j] < GATE:
                    owners[free[j]] = ids[rows[i]]
        return owners

    def start(self, box: np.ndarray) -> None:
        place, speed = (boxes.params[jitter] * box[3]) ** 2, (FASTEST * box[3]) ** 2
        P0 = [place, place, 1e-3, place, speed, speed, speed / 100]
        track = self.bank.add([*box, 0, 0, 0], P0)
        self.hits[track], self.misses[track] = 1, 0


# The first frame and the last, then x, y, height and the two velocities.
WALKERS = [
    (0, 120, 100, 300, 100, 4.0, 0.0),
    (0, 150, 600, 325, 110, -4.0, 0.0),
    (20, 100, 350, 100, 40, 0.0, 1.5),
    (40, 170, 50, 500, 200, 6.0, -2.0),
    (110, 180, 700, 150, 60, -3.0, 1.0),
]


def scene(seed: int, frames: int = 200):
    """Each frame's detections, and which walker each shows; -1 is a false alarm."""
    rng = np.random.default_rng(seed)
    for frame in range(frames):
        seen = {}
        for walker, (first, last, left, top, size, across, down) in enumerate(WALKERS):
            if first <= frame < last and rng.random() < 0.9:
                age, blur = frame - first, 0.03 * size
                box = [left + across * age, top + down * age, 0.4, size]
                seen[walker] = rng.normal(box, [blur, blur, 0.03, blur])
        if rng.random() < 0.3:
            seen[-1] = rng.uniform([0, 0, 0.2, 30], [800, 600, 1, 200])
        walkers = rng.permutation(list(seen)).tolist()
        yield np.array([seen[walker] for walker in walkers]).reshape(-1, 4), walkers


def main() -> None:
    tracker, tracks = Tracker(), {walker: [] for walker in range(-1, len(WALKERS))}
    for detections, walkers in scene(seed=0):
        for detection, track in tracker.step(detections).items():
            tracks[walkers[detection]].append(track)
    print(f"false alarms taken for a walker: {len(tracks.pop(-1))}")
    for walker, ids in tracks.items():
        print(f"walker {walker}: {len(ids)} detections, tracks {sorted(set(ids))}")


if __name__ == "__main__":
    main()
