// What a library of kernels needs, to be run by the scheduler in fibres.h.
#include "emulator.h"

extern Dim threadIdx, blockIdx, gridDim;

#define REGISTER(team, kernel) \
    extern "C" void enter_##kernel(void** arguments) { call(kernel, arguments); }
