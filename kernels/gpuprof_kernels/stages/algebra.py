"""Products, Cholesky factors and inverses, in float64."""

from gpuprof_kernels.primitives import ONE, TWO, ZERO, Real, Scratch, Wide2, f64, log, narrow, scratch, sqrt

ROWS, COLUMNS = 3, 2  # of a product are summed together, so that they overlap in time and share their loads


def multiply(
    p: int,
    left: Wide2,
    rows: tuple[int, int],
    right: Wide2,
    columns: tuple[int, int],
    start: int,
    stop: int,
    sums: Scratch,
) -> None:
    """The block `sums` of left[:, start:stop] @ right[:, start:stop].T, from the first of each half-open range on.

    Where a range is shorter than the block, its last row is repeated.
    """
    for r in range(ROWS):
        for c in range(COLUMNS):
            sums[r, c] = ZERO
    for k in range(start, stop):
        for r in range(ROWS):
            for c in range(COLUMNS):
                sums[r, c] += (
                    left[min(rows[0] + r, rows[1] - 1), k, p] * right[min(columns[0] + c, columns[1] - 1), k, p]
                )


def factorise(p: int, matrix: Wide2, size: int, rows: int) -> None:
    """In the lower triangle, keeping the diagonal's reciprocals. A bad pivot leaves NaN.

    Any `rows` beyond `size` are right-hand sides, which this takes through the forward substitution.
    """
    sums = scratch((ROWS, COLUMNS), f64)
    for first in range(0, size, COLUMNS):
        for top in range(first, rows, ROWS):
            multiply(p, matrix, (top, rows), matrix, (first, size), 0, first, sums)
            for c in range(COLUMNS):
                for r in range(ROWS):
                    i, j = top + r, first + c
                    if j <= i < rows and j < size:
                        left = matrix[i, j, p] - sums[r, c]
                        for k in range(c):
                            left -= matrix[i, first + k, p] * matrix[j, first + k, p]
                        if i == j:
                            matrix[i, j, p] = 1.0 / sqrt(left)
                        else:
                            matrix[i, j, p] = left * matrix[j, j, p]


def ln_determinant(p: int, factor: Wide2, size: int) -> Real:
    total = ZERO
    for i in range(size):
        total -= TWO * log(narrow(factor[i, i, p]))
    return total


def _invert_block(
    p: int, factor: Wide2, rows: tuple[int, int], first: int, end: int, size: int, inverse: Wide2
) -> None:
    sums = scratch((ROWS, COLUMNS), f64)
    multiply(p, inverse, rows, factor, (first, end), end, size, sums)
    for c in range(COLUMNS - 1, -1, -1):
        for r in range(ROWS - 1, -1, -1):
            i, j = rows[0] + r, first + c
            if j <= i < rows[1] and j < end:
                left = (ONE if i == j else ZERO) * factor[j, j, p] - sums[r, c]
                for k in range(c + 1, COLUMNS):
                    if first + k < end:
                        left -= inverse[i, first + k, p] * factor[j, first + k, p]
                inverse[i, j, p] = inverse[j, i, p] = left * factor[j, j, p]


def invert(p: int, factor: Wide2, size: int, inverse: Wide2) -> None:
    """Fill `inverse` by the recurrence of Takahashi et al. (1973). The factor is mirrored into its upper triangle."""
    for end in range(size, 0, -COLUMNS):
        first = max(end - COLUMNS, 0)
        for j in range(first, end):
            for k in range(j + 1, size):
                factor[j, k, p] = factor[k, j, p]
        for top in range(end, size, ROWS):
            _invert_block(p, factor, (top, size), first, end, size, inverse)
        _invert_block(p, factor, (first, end), first, end, size, inverse)
