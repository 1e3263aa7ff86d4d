// Enough of CUDA to run kernels/*.cu on a CPU. The scheduler is fibres.h or threads.h.
#include <cmath>
#include <cstddef>
#include <map>
#include <string>
#include <utility>

struct Dim { unsigned x; };

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __shared__ static

using std::fabs;
using std::fmax;
using std::sqrt;

void __syncthreads();

inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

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

// Each source is compiled once for each team, so that two blocks can have their own shared memory.
static std::map<std::string, Entry> entries[2];

#define REGISTER(team, kernel) \
    static const bool registered_##kernel = (entries[team][#kernel] = [](void** a) { call(kernel, a); });
