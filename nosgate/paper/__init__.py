"""The paper's method and evaluation: worlds, features, detectors, the replay of the queue, and studies."""
