"""What `shares(M)` asks of a matrix: that each row says how one stratum's people are spread over all of them."""

from collections.abc import Sequence

import numpy as np

from epicontrol.model.wording import figure

ROUNDING = 2e-3


def fault_in_shares(name: str, matrix: np.ndarray, labels: Sequence[str]) -> str | None:
    if matrix.min() < 0:
        row, column = divmod(int(matrix.argmin()), len(labels))
        return (
            f"{name} holds shares of people, but that from {labels[row]} to {labels[column]} is "
            f"{figure(matrix.min())}. Make it 0 or more."
        )
    sums = matrix.sum(axis=1)
    if abs(sums[worst := np.abs(sums - 1).argmax()] - 1) <= ROUNDING:
        return None
    if np.abs(matrix.sum(axis=0) - 1).max() <= ROUNDING:
        cure = "Its columns do, so it may be transposed: rows are where people live."
    elif np.abs(sums / 100 - 1).max() <= ROUNDING:
        cure = "Write percentages as fractions, such as 0.05."
    elif matrix.max() > 1:
        cure = (
            "If it counts travellers, call it counts, and give this the value "
            '"counts / outer(N, 1) + diag(1 - (counts @ 1) / N)": everyone else is then at home.'
        )
    else:
        cure = "Put those who stay at home on the diagonal."
    return f"Each row of {name} must add up to 1, but that of {labels[worst]} adds up to {sums[worst]:,.6g}. {cure}"
