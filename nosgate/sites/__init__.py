"""Sites: networks that are remembered from one import or run of `watch` to the next, and that their owner corrects."""
