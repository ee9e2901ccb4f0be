"""Two small neural networks with hand-written gradients, and Adam. Samples lie along the last axis."""

from collections.abc import Callable

import numpy as np

from nosgate.udfs.jit import Array

Weights = dict[str, Array]
BATCH_SAMPLES = 256


def _uniform(random: np.random.Generator, fan_in: float | Array, *shape: int) -> Array:
    return np.asarray(random.uniform(-1, 1, shape) / np.sqrt(fan_in), np.float32)


class Autoencoder:
    """One hidden layer. Where `links` (hidden × inputs) is 0 there is no weight, so one network can be an ensemble."""

    def __init__(self, links: Array, is_relu: bool, random: np.random.Generator) -> None:
        hidden, inputs = links.shape
        self._links, self._is_relu = links.astype(np.float32), is_relu
        self.weights = {
            "encode": _uniform(random, links.sum(1, keepdims=True), hidden, inputs) * self._links,
            "encode_bias": np.zeros((hidden, 1), np.float32),
            "decode": _uniform(random, links.sum(0)[:, None], inputs, hidden) * self._links.T,
            "decode_bias": np.zeros((inputs, 1), np.float32),
        }

    def _hidden(self, x: Array) -> Array:
        summed = self.weights["encode"] @ x + self.weights["encode_bias"]
        return np.asarray(np.maximum(summed, 0) if self._is_relu else np.tanh(summed))

    def residuals(self, x: Array, hidden: Array | None = None) -> Array:
        hidden = self._hidden(x) if hidden is None else hidden
        return np.asarray(self.weights["decode"] @ hidden + self.weights["decode_bias"] - x)

    def gradients(self, x: Array) -> Weights:
        """Of the mean squared residual."""
        hidden = self._hidden(x)
        d_out = self.residuals(x, hidden) * (2 / x.size)
        d_summed = self.weights["decode"].T @ d_out * (hidden > 0 if self._is_relu else 1 - hidden * hidden)
        return {
            "encode": d_summed @ x.T * self._links,
            "encode_bias": d_summed.sum(1, keepdims=True),
            "decode": d_out @ hidden.T * self._links.T,
            "decode_bias": d_out.sum(1, keepdims=True),
        }


class Forecaster:
    """A GRU (Cho et al., 2014) that reads all but the last step of steps × inputs × samples, and predicts that one."""

    def __init__(self, inputs: int, hidden: int, random: np.random.Generator) -> None:
        self._hidden = hidden
        # The rows are the reset gate's, the update gate's and the candidate's.
        self.weights = {
            "input": _uniform(random, hidden, 3 * hidden, inputs),
            "input_bias": _uniform(random, hidden, 3 * hidden, 1),
            "state": _uniform(random, hidden, 3 * hidden, hidden),
            "candidate_bias": _uniform(random, hidden, hidden, 1),
            "head": _uniform(random, hidden, inputs, hidden),
            "head_bias": np.zeros((inputs, 1), np.float32),
        }

    def _last_state(self, x: Array, tape: list[tuple[Array, ...]] | None) -> Array:
        w, n = self.weights, self._hidden
        state = np.zeros((n, x.shape[-1]), w["state"].dtype)
        for step in x[:-1]:
            from_input, from_state = w["input"] @ step, w["state"] @ state
            from_input += w["input_bias"]
            gates, recalled = from_input[: 2 * n], from_state[2 * n :]
            gates += from_state[: 2 * n]
            gates *= 0.5  # the logistic function by way of tanh, which NumPy vectorises
            np.tanh(gates, out=gates)
            gates *= 0.5
            gates += 0.5
            recalled += w["candidate_bias"]
            candidate = gates[:n] * recalled
            candidate += from_input[2 * n :]
            np.tanh(candidate, out=candidate)
            if tape is not None:
                tape.append((step, state, gates, recalled, candidate))
            state = state - candidate
            state *= gates[n:]
            state += candidate
        return state

    def residuals(self, x: Array, state: Array | None = None) -> Array:
        state = self._last_state(x, None) if state is None else state
        return np.asarray(self.weights["head"] @ state + self.weights["head_bias"] - x[-1])

    def gradients(self, x: Array) -> Weights:
        """Of the mean squared residual, by back-propagation through time."""
        w, n = self.weights, self._hidden
        tape: list[tuple[Array, ...]] = []
        last = self._last_state(x, tape)
        d_out = self.residuals(x, last) * (2 / x[-1].size)
        found = {name: np.zeros_like(values) for name, values in w.items()}
        found["head"], found["head_bias"] = d_out @ last.T, d_out.sum(1, keepdims=True)
        d_state = w["head"].T @ d_out
        d_summed = np.empty((3 * n, x.shape[-1]), d_state.dtype)
        for step, before, gates, recalled, candidate in reversed(tape):
            d_summed[2 * n :] = d_state * (1 - gates[n:]) * (1 - candidate * candidate)
            d_summed[:n], d_summed[n : 2 * n] = d_summed[2 * n :] * recalled, d_state * (before - candidate)
            d_summed[: 2 * n] *= gates * (1 - gates)
            found["input"] += d_summed @ step.T
            found["input_bias"] += d_summed.sum(1, keepdims=True)
            d_summed[2 * n :] *= gates[:n]
            found["state"] += d_summed @ before.T
            found["candidate_bias"] += d_summed[2 * n :].sum(1, keepdims=True)
            d_state = d_state * gates[n:] + w["state"].T @ d_summed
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
            rate = learning_rate * (1 - 0.999**step) ** 0.5 / (1 - 0.9**step)
            for name, gradient in gradients(samples_last(samples[order[first : first + BATCH_SAMPLES]])).items():
                momentum[name] += 0.1 * (gradient - momentum[name])
                scale[name] += 0.001 * (gradient * gradient - scale[name])
                weights[name] -= rate * momentum[name] / (np.sqrt(scale[name]) + 1e-8)


def samples_last(rows: Array) -> Array:
    return np.ascontiguousarray(rows.reshape(len(rows), -1).T).reshape(*rows.shape[1:], len(rows))
