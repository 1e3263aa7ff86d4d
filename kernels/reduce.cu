// The second half of a fused function's reductions, when the first ran on several blocks.
#include "common.cuh"

// Block k reduces row k of `partial`. Digit k of `kinds`, in base 4, says how.
KERNEL void finish_reductions(const double* partial, double* out, Index rows, Index width,
                              Index kinds) {
    for (Index k = blockIdx.x; k < rows; k += gridDim.x) {
        const Reduction kind = Reduction(kinds >> (2 * k) & 3);
        double value = kind == SUM ? 0.0 : partial[k * width];
        for (Index j = threadIdx.x; j < width; j += THREADS) {
            value = folded(value, partial[k * width + j], kind);
        }
        keep_reduced(value, kind, out + k);
    }
}
