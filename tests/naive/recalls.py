"""What a rule recalls, by looking through all earlier rows. A row is (second, key, value)."""


def _adding(rows, at, includes_own):
    return [(second, value) for second, key, value in rows[: at + includes_own] if key == rows[at][1] and value]


def earlier_sums(rows, span_s):
    sums = []
    for at, (later_s, _, _) in enumerate(rows):
        total = 0
        for second, value in reversed(_adding(rows, at, False)):
            if later_s - second >= span_s:
                break
            total, later_s = total + value, second
        sums.append(total)
    return sums


def busy_steps(rows, step_s, steps):
    return [
        len({second // step_s for second, _ in _adding(rows, at, True) if now_s // step_s - second // step_s < steps})
        for at, (now_s, _, _) in enumerate(rows)
    ]


def distinct(rows, span_s, most):
    return [
        min(most, len({value for second, value in _adding(rows, at, True) if now_s - second < span_s})) if own else 0
        for at, (now_s, _, own) in enumerate(rows)
    ]


def firsts(rows, span_s):
    found = []
    for at, (later_s, _, _) in enumerate(rows):
        first = 0
        for second, value in reversed(_adding(rows, at, True)):
            if later_s - second >= span_s:
                break
            first, later_s = value, second
        found.append(first)
    return found
