// out[j, b] = svec(G[b]' A[j, b] G[b]) for `count` = m k matrices of order n <= 32.
//
// A block takes as many whole matrices as fit in a tile. They lie side by side in memory, so
// loads are coalesced, and both products and the packing happen without leaving shared memory.
#include "common.cuh"

KERNEL void small_congruence(const double* g, const double* a, double* out,
                             Index count, Index k, Index order) {
    __shared__ double g_tile[TILE], a_tile[TILE], half[TILE];
    const int n = order, size = n * n, per_tile = TILE / size;

    for (Index first = Index(blockIdx.x) * per_tile; first < count;
         first += Index(gridDim.x) * per_tile) {
        const int entries = smaller<Index>(per_tile, count - first) * size;
        for (int e = threadIdx.x; e < entries; e += THREADS) {
            a_tile[e] = a[first * size + e];
            g_tile[e] = g[(first + e / size) % k * size + e % size];
        }
        __syncthreads();

        // Neighbouring threads share one factor and read neighbours of the other: no bank conflicts.
        for (int e = threadIdx.x; e < entries; e += THREADS) {
            const int base = e - e % size, i = e % size / n, j = e % n;
            double sum = 0.0;
            for (int l = 0; l < n; ++l) sum += a_tile[base + i * n + l] * g_tile[base + l * n + j];
            half[e] = sum;
        }
        __syncthreads();

        for (int e = threadIdx.x; e < entries; e += THREADS) {
            const int base = e - e % size, i = e % size / n, j = e % n;
            if (j > i) continue;
            double sum = 0.0;
            for (int l = 0; l < n; ++l) sum += g_tile[base + l * n + i] * half[base + l * n + j];
            out[(first + e / size) * ((size + n) / 2) + i * (i + 1) / 2 + j] =
                i == j ? sum : SQRT2 * sum;
        }
        __syncthreads();
    }
}
