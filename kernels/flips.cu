// scores[b, j] = sum_i (scale[b] (z[b, i] - 2 x[b, j] a[i, j]))^16: a smooth maximum of |A x|
// after flipping sign j of signing b. A is m x n.
//
// A block takes 32 neighbouring columns of one signing, so each warp reads whole rows of A
// together, and its warps share out the rows.
#include "common.cuh"

constexpr int COLUMNS = 32, STRIPES = THREADS / COLUMNS;

KERNEL void score_flips(const double* a, const double* z, const double* x, const double* scale,
                        double* scores, Index signings, Index m, Index n) {
    __shared__ double partial[STRIPES][COLUMNS];
    const int lane = threadIdx.x % COLUMNS, stripe = threadIdx.x / COLUMNS;
    const Index tiles = (n + COLUMNS - 1) / COLUMNS;

    for (Index tile = blockIdx.x; tile < signings * tiles; tile += gridDim.x) {
        // Neighbouring blocks take the same columns, which are then in the cache.
        const Index b = tile % signings, j = tile / signings * COLUMNS + lane;
        double sum = 0.0;
        if (j < n) {
            const double unit = scale[b], change = 2.0 * unit * x[b * n + j];
            for (Index i = stripe; i < m; i += STRIPES) {
                double value = unit * z[b * m + i] - change * a[i * n + j];
                for (int squarings = 0; squarings < 4; ++squarings) value *= value;
                sum += value;
            }
        }
        partial[stripe][lane] = sum;
        __syncthreads();
        if (stripe == 0 && j < n) {
            for (int s = 1; s < STRIPES; ++s) sum += partial[s][lane];
            scores[b * n + j] = sum;
        }
        __syncthreads();
    }
}
