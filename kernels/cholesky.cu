// Cholesky factors of `count` matrices of order n <= 32, from their lower triangles.
//
// status[b] is 0, or the order of the first leading minor of matrix b that is not positive and
// finite, as LAPACK has it. One failure does not disturb the other matrices.
#include "common.cuh"

KERNEL void small_cholesky(const double* matrices, double* lower, int* status,
                           Index count, Index order) {
    __shared__ double tile[TILE];
    const int n = order, size = n * n, per_tile = TILE / size;

    for (Index first = Index(blockIdx.x) * per_tile; first < count;
         first += Index(gridDim.x) * per_tile) {
        const int held = smaller<Index>(per_tile, count - first), entries = held * size;
        // The tile holds transposes, so that the column being eliminated is read along a row.
        for (int e = threadIdx.x; e < entries; e += THREADS) {
            tile[e - e % size + e % n * n + e % size / n] = matrices[first * size + e];
        }
        __syncthreads();

        // Elimination leaves row p as sqrt(pivot) times column p of L. It is never written again.
        for (int p = 0; p + 1 < n; ++p) {
            for (int e = threadIdx.x; e < entries; e += THREADS) {
                const double* row = tile + e - e % size + p * n;
                const int i = e % size / n, j = e % n;
                if (p < i && i <= j) tile[e] -= row[i] / row[p] * row[j];
            }
            __syncthreads();
        }

        for (int e = threadIdx.x; e < entries; e += THREADS) {
            const int i = e % size / n, j = e % n;
            const double* row = tile + e - e % size + j * n;
            lower[first * size + e] = j <= i ? row[i] / sqrt(row[j]) : 0.0;
        }
        for (int b = threadIdx.x; b < held; b += THREADS) {
            int failed = 0;
            for (int p = n - 1; p >= 0; --p) {
                const double pivot = tile[b * size + p * n + p];
                if (!(pivot > 0.0 && pivot < 1.7e308)) failed = p + 1;
            }
            status[first + b] = failed;
        }
        __syncthreads();
    }
}
