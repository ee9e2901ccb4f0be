"""Two small neural networks with hand-written gradients, and Adam. Samples lie along the last axis.

A name that starts with `d_` is the gradient of the loss with respect to what follows.
"""

from collections.abc import Callable

import numpy as np

from nosgate.udfs.jit import Array

Weights = dict[str, Array]
BATCH_SAMPLES = 256
# Adam's usual constants: 1 − β₁, 1 − β₂ and ε.
_MOMENTUM_RATE, _SCALE_RATE, _EPSILON = 0.1, 0.001, 1e-8


def _initial_weights(random: np.random.Generator, fan_in: float | Array, *shape: int) -> Array:
    return np.asarray(random.uniform(-1, 1, shape) / np.sqrt(fan_in), np.float32)


class Autoencoder:
    """One hidden layer. Where `links` (hidden × inputs) is 0 there is no weight, so one network can be an ensemble."""

    def __init__(self, links: Array, is_relu: bool, random: np.random.Generator) -> None:
        hidden, inputs = links.shape
        self._links, self._is_relu = links.astype(np.float32), is_relu
        self.weights = {
            "encode": _initial_weights(random, links.sum(1, keepdims=True), hidden, inputs) * self._links,
            "encode_bias": np.zeros((hidden, 1), np.float32),
            "decode": _initial_weights(random, links.sum(0)[:, None], inputs, hidden) * self._links.T,
            "decode_bias": np.zeros((inputs, 1), np.float32),
        }

    def _hidden(self, samples: Array) -> Array:
        summed = self.weights["encode"] @ samples + self.weights["encode_bias"]
        return np.asarray(np.maximum(summed, 0) if self._is_relu else np.tanh(summed))

    def residuals(self, samples: Array, hidden: Array | None = None) -> Array:
        hidden = self._hidden(samples) if hidden is None else hidden
        return np.asarray(self.weights["decode"] @ hidden + self.weights["decode_bias"] - samples)

    def gradients(self, samples: Array) -> Weights:
        """Of the mean squared residual."""
        hidden = self._hidden(samples)
        d_out = self.residuals(samples, hidden) * (2 / samples.size)
        d_summed = self.weights["decode"].T @ d_out * (hidden > 0 if self._is_relu else 1 - hidden * hidden)
        return {
            "encode": d_summed @ samples.T * self._links,
            "encode_bias": d_summed.sum(1, keepdims=True),
            "decode": d_out @ hidden.T * self._links.T,
            "decode_bias": d_out.sum(1, keepdims=True),
        }


class Forecaster:
    """A GRU (Cho et al., 2014) that reads all but the last step of steps × inputs × samples, and predicts that one."""

    def __init__(self, inputs: int, hidden: int, random: np.random.Generator) -> None:
        self._hidden = hidden
        # The rows of the weights that belong to the reset gate, the update gate, both gates, and the candidate.
        self._reset, self._update = slice(0, hidden), slice(hidden, 2 * hidden)
        self._gates, self._candidate = slice(0, 2 * hidden), slice(2 * hidden, None)
        self.weights = {
            "input": _initial_weights(random, hidden, 3 * hidden, inputs),
            "input_bias": _initial_weights(random, hidden, 3 * hidden, 1),
            "state": _initial_weights(random, hidden, 3 * hidden, hidden),
            "candidate_bias": _initial_weights(random, hidden, hidden, 1),
            "head": _initial_weights(random, hidden, inputs, hidden),
            "head_bias": np.zeros((inputs, 1), np.float32),
        }

    def _last_state(self, samples: Array, tape: list[tuple[Array, ...]] | None) -> Array:
        """A `tape` is given what the gradients need of each step."""
        weights = self.weights
        state = np.zeros((self._hidden, samples.shape[-1]), weights["state"].dtype)
        for step in samples[:-1]:
            from_input, from_state = weights["input"] @ step, weights["state"] @ state
            from_input += weights["input_bias"]
            gates, recalled = from_input[self._gates], from_state[self._candidate]
            gates += from_state[self._gates]
            gates *= 0.5  # the logistic function by way of tanh, which NumPy vectorises
            np.tanh(gates, out=gates)
            gates *= 0.5
            gates += 0.5
            recalled += weights["candidate_bias"]
            candidate = gates[self._reset] * recalled
            candidate += from_input[self._candidate]
            np.tanh(candidate, out=candidate)
            if tape is not None:
                tape.append((step, state, gates, recalled, candidate))
            state = state - candidate
            state *= gates[self._update]
            state += candidate
        return state

    def residuals(self, samples: Array, state: Array | None = None) -> Array:
        state = self._last_state(samples, None) if state is None else state
        return np.asarray(self.weights["head"] @ state + self.weights["head_bias"] - samples[-1])

    def gradients(self, samples: Array) -> Weights:
        """Of the mean squared residual, by back-propagation through time."""
        weights = self.weights
        tape: list[tuple[Array, ...]] = []
        last = self._last_state(samples, tape)
        d_out = self.residuals(samples, last) * (2 / samples[-1].size)
        found = {name: np.zeros_like(values) for name, values in weights.items()}
        found["head"], found["head_bias"] = d_out @ last.T, d_out.sum(1, keepdims=True)
        d_state = weights["head"].T @ d_out
        d_summed = np.empty((3 * self._hidden, samples.shape[-1]), d_state.dtype)
        for step, before, gates, recalled, candidate in reversed(tape):
            d_summed[self._candidate] = d_state * (1 - gates[self._update]) * (1 - candidate * candidate)
            d_summed[self._reset] = d_summed[self._candidate] * recalled
            d_summed[self._update] = d_state * (before - candidate)
            d_summed[self._gates] *= gates * (1 - gates)
            found["input"] += d_summed @ step.T
            found["input_bias"] += d_summed.sum(1, keepdims=True)
            d_summed[self._candidate] *= gates[self._reset]
            found["state"] += d_summed @ before.T
            found["candidate_bias"] += d_summed[self._candidate].sum(1, keepdims=True)
            d_state = d_state * gates[self._update] + weights["state"].T @ d_summed
        return found


def train(
    weights: Weights,
    gradients: Callable[[Array], Weights],
    samples: Array,
    epochs: int,
    learning_rate: float,
    random: np.random.Generator,
) -> None:
    """Adam (Kingma and Ba, 2015) over shuffled mini-batches. Here `samples` has one sample in each row."""
    momentum, scale = ({name: np.zeros_like(values) for name, values in weights.items()} for _ in range(2))
    step = 0
    for _ in range(epochs):
        order = random.permutation(len(samples))
        for first in range(0, len(order), BATCH_SAMPLES):
            step += 1
            rate = learning_rate * (1 - (1 - _SCALE_RATE) ** step) ** 0.5 / (1 - (1 - _MOMENTUM_RATE) ** step)
            for name, gradient in gradients(samples_last(samples[order[first : first + BATCH_SAMPLES]])).items():
                momentum[name] += _MOMENTUM_RATE * (gradient - momentum[name])
                scale[name] += _SCALE_RATE * (gradient * gradient - scale[name])
                weights[name] -= rate * momentum[name] / (np.sqrt(scale[name]) + _EPSILON)


def samples_last(rows: Array) -> Array:
    """Move the first axis to the end, in memory too."""
    return np.ascontiguousarray(rows.reshape(len(rows), -1).T).reshape(*rows.shape[1:], len(rows))
