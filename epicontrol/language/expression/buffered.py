"""Quick calls of a CasADi function from NumPy."""

from typing import Any

import numpy as np


class Buffered:
    """A CasADi function called through fixed NumPy buffers, which avoids converting to and from DM at each call.

    Arguments and results are flat arrays of nonzeros, in column-major order. An argument that is never given is zero.
    Each call overwrites the results of the last.
    """

    def __init__(self, function: Any) -> None:
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.results = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        self._function = function
        self._buffer, self._evaluate = function.buffer()
        for attach, arrays in ((self._buffer.set_arg, self._arguments), (self._buffer.set_res, self.results)):
            for i, array in enumerate(arrays):
                if array.size:
                    attach(i, memoryview(array.data))

    def __call__(self, *arguments: Any) -> list[np.ndarray]:
        for own, values in zip(self._arguments, arguments, strict=False):
            own[:] = np.ravel(values)
        self._evaluate()
        return self.results
