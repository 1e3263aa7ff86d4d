// Products with a matrix in compressed sparse row form.
#include "common.cuh"

// out = A x. `lanes` threads, a power of two, share each row and read neighbouring entries.
KERNEL void csr_times_vector(const Index* pointers, const int* columns, const double* values,
                             const double* x, double* out, Index rows, Index lanes) {
    const int lane = threadIdx.x % lanes, per_block = THREADS / lanes;
    for (Index first = Index(blockIdx.x) * per_block; first < rows;
         first += Index(gridDim.x) * per_block) {
        const Index row = first + threadIdx.x / lanes;
        double sum = 0.0;
        if (row < rows) {
            for (Index e = pointers[row] + lane; e < pointers[row + 1]; e += lanes) {
                sum += values[e] * x[columns[e]];
            }
        }
        sum = over_lanes(sum, lanes);
        if (row < rows && lane == 0) out[row] = sum;
    }
}

// out = A X, for X with `width` columns. Neighbouring threads take neighbouring columns.
KERNEL void csr_times_matrix(const Index* pointers, const int* columns, const double* values,
                             const double* x, double* out, Index rows, Index width) {
    for (Index at = grid_thread(); at < rows * width; at += grid_threads()) {
        const Index row = at / width, column = at % width;
        double sum = 0.0;
        for (Index e = pointers[row]; e < pointers[row + 1]; ++e) {
            sum += values[e] * x[Index(columns[e]) * width + column];
        }
        out[at] = sum;
    }
}
