// A fast scheduler for ctypes: each thread of a block is a fibre, run until its next barrier.
#include <csetjmp>
#include <ucontext.h>

#include "emulator.h"

Dim threadIdx, blockIdx, gridDim;

namespace fibres {

constexpr int MAX_THREADS = 1024, STACK_BYTES = 1 << 16;

// ucontext only starts the fibres. Switching by _longjmp saves a system call each time.
static jmp_buf scheduler, resume[MAX_THREADS];
static char stacks[MAX_THREADS][STACK_BYTES];
static bool started[MAX_THREADS], finished[MAX_THREADS];
static Entry entry;
static void** arguments;

__attribute__((noinline)) static void pause() {
    if (!_setjmp(resume[threadIdx.x])) _longjmp(scheduler, 1);
}

static void body() {
    for (;;) {
        entry(arguments);
        finished[threadIdx.x] = true;
        pause();
    }
}

__attribute__((noinline)) static void run(int thread) {
    threadIdx.x = thread;
    if (_setjmp(scheduler)) return;
    if (started[thread]) _longjmp(resume[thread], 1);
    started[thread] = true;
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stacks[thread], 0, STACK_BYTES};
    makecontext(&context, body, 0);
    setcontext(&context);
}

}  // namespace fibres

void __syncthreads() { fibres::pause(); }

// Returns 1 if some threads of a block ended while others waited at a barrier.
extern "C" int launch(Entry entry, int blocks, int threads, int backwards, void** arguments) {
    fibres::entry = entry;
    fibres::arguments = arguments;
    gridDim.x = blocks;
    for (int b = 0; b < blocks; ++b) {
        blockIdx.x = backwards ? blocks - 1 - b : b;
        for (int ended = 0; ended < threads;) {
            ended = 0;
            for (int i = 0; i < threads; ++i) {
                const int t = backwards ? threads - 1 - i : i;
                fibres::finished[t] = false;
                fibres::run(t);
                ended += fibres::finished[t];
            }
            if (ended % threads) {
                for (bool& flag : fibres::started) flag = false;
                return 1;
            }
        }
    }
    return 0;
}
