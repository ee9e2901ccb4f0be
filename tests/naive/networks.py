"""The baselines' networks and their optimiser as their papers write them, one sample at a time."""

import numpy as np


def autoencoder_residual(weights, sample, is_relu):
    summed = weights["encode"] @ sample + weights["encode_bias"][:, 0]
    hidden = np.maximum(summed, 0) if is_relu else np.tanh(summed)
    return weights["decode"] @ hidden + weights["decode_bias"][:, 0] - sample


def gru_residual(weights, steps):
    input_reset, input_update, input_candidate = np.split(weights["input"], 3)
    state_reset, state_update, state_candidate = np.split(weights["state"], 3)
    bias_reset, bias_update, bias_candidate = np.split(weights["input_bias"][:, 0], 3)
    state = np.zeros(len(state_reset))
    for step in steps[:-1]:
        reset = 1 / (1 + np.exp(-(input_reset @ step + state_reset @ state + bias_reset)))
        update = 1 / (1 + np.exp(-(input_update @ step + state_update @ state + bias_update)))
        recalled = state_candidate @ state + weights["candidate_bias"][:, 0]
        candidate = np.tanh(input_candidate @ step + bias_candidate + reset * recalled)
        state = update * state + (1 - update) * candidate
    return weights["head"] @ state + weights["head_bias"][:, 0] - steps[-1]


def adam(weight, gradient_of, batches, learning_rate):
    first_moment = second_moment = 0
    for step, batch in enumerate(batches, 1):
        gradient = gradient_of(weight, batch)
        first_moment = 0.9 * first_moment + 0.1 * gradient
        second_moment = 0.999 * second_moment + 0.001 * gradient**2
        unbiased_first, unbiased_second = first_moment / (1 - 0.9**step), second_moment / (1 - 0.999**step)
        weight = weight - learning_rate * unbiased_first / (np.sqrt(unbiased_second) + 1e-8)
    return weight
