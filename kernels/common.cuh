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

template <class T>
__device__ inline T smaller(T a, T b) { return b < a ? b : a; }

template <class T>
__device__ inline T larger(T a, T b) { return b > a ? b : a; }

template <class T>
__device__ inline T magnitude(T a) { return a < 0 ? -a : a; }

__device__ inline double infinite() { return __longlong_as_double(0x7ff0000000000000LL); }

// In the order of REDUCTIONS in gpuipm/loops/fused/language.py.
enum Reduction { SUM, MAX, MIN };

// A NaN in either gives NaN.
__device__ inline double folded(double total, double value, Reduction kind) {
    if (kind == SUM) return total + value;
    return (kind == MAX ? value > total : value < total) || value != value ? value : total;
}

// The reduction of `value` over each run of `lanes` threads (a power of two), returned to its first.
// Every thread of the block must call this.
__device__ inline double over_lanes(double value, int lanes, Reduction kind = SUM) {
    __shared__ double partial[THREADS];
    const int lane = threadIdx.x & (lanes - 1);
    partial[threadIdx.x] = value;
    for (int half = lanes / 2; half > 0; half /= 2) {
        __syncthreads();
        if (lane < half) {
            partial[threadIdx.x] = folded(partial[threadIdx.x], partial[threadIdx.x + half], kind);
        }
    }
    __syncthreads();
    return partial[threadIdx.x];
}

// Stores the reduction of `value` over the block.
__device__ inline void keep_reduced(double value, Reduction kind, double* out) {
    value = over_lanes(value, THREADS, kind);
    if (threadIdx.x == 0) *out = value;
}

// The reduction of `part` over the block, returned to every thread.
__device__ inline double over_team(double part, Reduction kind) {
    __shared__ double total;
    keep_reduced(part, kind, &total);
    __syncthreads();
    return total;
}
