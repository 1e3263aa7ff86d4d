// Enough of CUDA to run our kernels on a CPU. The scheduler is fibres.h or threads.h.
// It includes next to nothing, since a formula's kernel is compiled in the middle of a test.
#include <utility>

struct Dim { unsigned x; };

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __shared__ static

extern "C" double fabs(double) noexcept, fmax(double, double) noexcept, sqrt(double) noexcept,
    exp(double) noexcept, expm1(double) noexcept, log(double) noexcept, log1p(double) noexcept,
    pow(double, double) noexcept;

void __syncthreads();

inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }

// Calls a kernel as the driver does, from a list of pointers to its arguments.
using Entry = void (*)(void**);

template <class... A, std::size_t... I>
void unpack(void (*kernel)(A...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<A*>(arguments[I])...);
}

template <class... A>
void call(void (*kernel)(A...), void** arguments) {
    unpack(kernel, arguments, std::index_sequence_for<A...>{});
}
