"""Which columns of a least-squares problem to use, by exchanging them one at a time."""

import numpy as np

_LEAST_GAIN = 0.03  # the share of the cost that an exchange must save


def _sweep(table: np.ndarray, k: int) -> None:
    """Eliminates in place, as Gauss–Jordan does, to take column k into the fit, or out of it
    again."""
    pivot, column = table[k, k], table[k].copy()
    table -= np.outer(column, column / pivot)
    table[k] = table[:, k] = column / abs(pivot)
    table[k, k] = -1 / pivot


@np.errstate(all="ignore")
def exchange_columns(
    gram: np.ndarray, usable: np.ndarray, groups: np.ndarray, most: int, worth: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Selects columns by stepwise regression. `gram` [2n+1,2n+1] is of the n columns in use, of n
    spare ones, and last of the right-hand side. Each exchange takes the `usable` [n] spare that
    lowers the cost most, and drops the column of its group that is then missed least. `groups` [n]
    serves both halves.

    Returns the column that is now in each of the n places, and its coefficient; or None unless the
    cost falls to the share `worth`.
    """
    n = len(groups)
    try:
        solved = np.linalg.solve(gram[:n, :n], np.hstack([np.eye(n), gram[:n, n:]]))
    except np.linalg.LinAlgError:
        return None
    inverse, fits = np.split(solved, [n], 1)
    table = np.block([[-inverse, fits], [fits.T, gram[n:, n:] - gram[n:, :n] @ fits]])
    goal = worth * table[-1, -1]
    chosen, usable, found = np.arange(n), usable.copy(), None
    for _ in range(most):
        cost, left = table[-1, -1], table.diagonal()[n:-1]
        gains = np.where(usable & (left > 0), table[-1, n:-1] ** 2 / left, 0)
        if not gains[spare := int(gains.argmax())] > 0:
            break
        _sweep(table, n + spare)
        losses = table[-1, chosen] ** 2 / -table.diagonal()[chosen]
        place = np.where(groups == groups[spare], losses, np.inf).argmin()
        _sweep(table, chosen[place])
        if not table[-1, -1] < (1 - _LEAST_GAIN) * cost:
            break
        chosen[place], usable[spare] = n + spare, False
        found = (chosen.copy(), table[-1, chosen]) if table[-1, -1] < goal else None
    return found
