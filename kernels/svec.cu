// out[j] = svec(M[j]) for `count` matrices of order n: the lower triangle, row by row, with
// off-diagonal entries times sqrt(2).
//
// A warp copies one row, so both the loads and the stores are coalesced.
#include "common.cuh"

constexpr int WARP = 32;

KERNEL void pack_svec(const double* matrices, double* out, Index count, Index n) {
    for (Index row = grid_thread() / WARP; row < count * n; row += grid_threads() / WARP) {
        const Index i = row % n;
        double* packed = out + row / n * (n * (n + 1) / 2) + i * (i + 1) / 2;
        for (Index j = threadIdx.x % WARP; j <= i; j += WARP) {
            packed[j] = (i == j ? 1.0 : SQRT2) * matrices[row * n + j];
        }
    }
}
