// The whole of a preconditioned conjugate gradient iteration but its inner products.
#include "common.cuh"

// out = L x, as sum_j w_ij (x_i - x_j) + ground_i x_i. Taking differences first keeps light edges
// from drowning in the rounding of heavy ones. `lanes` threads share each row.
KERNEL void laplacian_product(const Index* pointers, const Index* columns, const double* weights,
                              const double* ground, const double* x, double* out,
                              Index rows, Index lanes) {
    const int lane = threadIdx.x % lanes, per_block = THREADS / lanes;
    for (Index first = Index(blockIdx.x) * per_block; first < rows;
         first += Index(gridDim.x) * per_block) {
        const Index row = first + threadIdx.x / lanes;
        const bool inside = row < rows;
        const double own = inside ? x[row] : 0.0;
        const Index end = inside ? pointers[row + 1] : 0;
        double sum = 0.0;
        for (Index e = inside ? pointers[row] + lane : 0; e < end; e += lanes) {
            sum += weights[e] * (own - x[columns[e]]);
        }
        sum = over_lanes(sum, lanes);
        if (inside && lane == 0) out[row] = sum + ground[row] * own;
    }
}

// Part of a sparse triangular solve, in place: x_i = scale_i x_i + sum_j values_ij x_j, where
// row k is that of i = targets[k]. Level l is rows levels[l] to levels[l + 1], and needs only
// earlier levels. Launch one level on many blocks, or several levels on one block.
KERNEL void sweep_levels(const Index* pointers, const Index* columns, const double* values,
                         const Index* targets, const double* scale, const Index* levels, double* x,
                         Index first_level, Index end_level, Index lanes) {
    const int lane = threadIdx.x % lanes, per_block = THREADS / lanes;
    for (Index level = first_level; level < end_level; ++level) {
        const Index rows = levels[level + 1];
        for (Index first = levels[level] + Index(blockIdx.x) * per_block; first < rows;
             first += Index(gridDim.x) * per_block) {
            const Index row = first + threadIdx.x / lanes;
            const Index end = row < rows ? pointers[row + 1] : 0;
            double sum = 0.0;
            for (Index e = row < rows ? pointers[row] + lane : 0; e < end; e += lanes) {
                sum += values[e] * x[columns[e]];
            }
            sum = over_lanes(sum, lanes);
            if (row < rows && lane == 0) x[targets[row]] = scale[row] * x[targets[row]] + sum;
        }
        __syncthreads();
    }
}

// A quotient of two scalars on the device, which is zero once the iteration has converged exactly.
__device__ inline double quotient(const double* above, const double* below) {
    return *below > 0.0 ? *above / *below : 0.0;
}

// x += a p and r -= a q, for a = rho / curvature.
KERNEL void cg_advance(double* x, double* r, const double* p, const double* q,
                       const double* rho, const double* curvature, Index n) {
    const double a = quotient(rho, curvature);
    for (Index i = grid_thread(); i < n; i += grid_threads()) {
        x[i] += a * p[i];
        r[i] -= a * q[i];
    }
}

// p = z + (rho / previous) p.
KERNEL void cg_turn(double* p, const double* z, const double* rho, const double* previous, Index n) {
    const double b = quotient(rho, previous);
    for (Index i = grid_thread(); i < n; i += grid_threads()) p[i] = z[i] + b * p[i];
}
