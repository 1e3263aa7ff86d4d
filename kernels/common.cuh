// What every kernel shares. NVRTC has no standard headers, so none is included.
//
// Rules for kernels: a block has THREADS threads; loops stride over the grid, so any number of
// blocks does all the work; offsets are 64-bit; and there are no atomics, so that every sum is
// taken in one order and repeats to the last bit.

typedef long long Index;

// Asking for only two resident blocks keeps the compiler from spilling registers to fit more.
#define KERNEL extern "C" __global__ __launch_bounds__(THREADS, 2)

// Must equal THREADS in gpuipm/backend/cuda/launcher.py.
constexpr int THREADS = 256;

// Entries of one shared-memory tile: a 32 x 32 matrix, or as many smaller ones as fit.
[[maybe_unused]] constexpr int TILE = 1024;

[[maybe_unused]] constexpr double SQRT2 = 1.4142135623730950488;

__device__ inline Index grid_thread() { return Index(blockIdx.x) * THREADS + threadIdx.x; }

__device__ inline Index grid_threads() { return Index(gridDim.x) * THREADS; }

__device__ inline Index smaller(Index a, Index b) { return a < b ? a : b; }

// The sum of `value` over each run of `lanes` threads (a power of two), returned to its first.
// Every thread of the block must call this.
__device__ inline double sum_over_lanes(double value, int lanes) {
    __shared__ double partial[THREADS];
    const int lane = threadIdx.x & (lanes - 1);
    partial[threadIdx.x] = value;
    for (int half = lanes / 2; half > 0; half /= 2) {
        __syncthreads();
        if (lane < half) partial[threadIdx.x] += partial[threadIdx.x + half];
    }
    __syncthreads();
    return partial[threadIdx.x];
}
