// A scheduler for the sanitizers: replays recorded launches on real threads, two blocks at once.
//
// Standard input holds, for each launch, lines of "name blocks threads arguments", and for each
// argument "kind bytes" and then the bytes. Kind -2 is a scalar, -1 an array, and any other the
// place of an earlier argument that is the same array.
#include <cstdio>
#include <cstdlib>
#include <pthread.h>
#include <sanitizer/asan_interface.h>
#include <thread>
#include <vector>

#include "emulator.h"

static thread_local Dim threadIdx, blockIdx;
static thread_local pthread_barrier_t* barrier;
static Dim gridDim;

// Two barriers take turns. With one, a thread that ran ahead to the next wait would seem to the
// sanitizer to have synchronised with those still waking from the last, which hides races.
void __syncthreads() {
    static thread_local unsigned turn;
    pthread_barrier_wait(&barrier[turn++ % 2]);
}

// Threads that overrun an array do so far apart, and any may be first. The sanitizer's own margins
// are as narrow as 16 bytes, and beyond them lies another array, where it would see no fault.
constexpr std::size_t MARGIN = 1 << 16;

static char* allocate_between_margins(std::size_t bytes) {
    char* start = static_cast<char*>(std::malloc(MARGIN + bytes + MARGIN)) + MARGIN;
    ASAN_POISON_MEMORY_REGION(start - MARGIN, MARGIN);
    ASAN_POISON_MEMORY_REGION(start + bytes, MARGIN);
    return start;
}

static void launch(const char* name, int blocks, int threads, void** arguments) {
    gridDim.x = blocks;
    pthread_barrier_t barriers[2][2];
    std::vector<std::thread> running;
    for (int team = 0; team < 2 && team < blocks; ++team) {
        for (auto& one : barriers[team]) pthread_barrier_init(&one, nullptr, threads);
        const Entry entry = entries[team].at(name);
        for (int t = 0; t < threads; ++t) {
            running.emplace_back([=, &barriers] {
                threadIdx.x = t;
                barrier = barriers[team];
                for (int b = team; b < blocks; b += 2) {
                    blockIdx.x = b;
                    entry(arguments);
                    __syncthreads();
                }
            });
        }
    }
    for (auto& thread : running) thread.join();
}

int main() {
    char name[100];
    int blocks, threads, count;
    while (std::scanf("%99s %d %d %d", name, &blocks, &threads, &count) == 4) {
        std::vector<void*> buffers(count), arrays(count), arguments(count);
        for (int i = 0; i < count; ++i) {
            int kind;
            std::size_t bytes;
            if (std::scanf("%d %zu", &kind, &bytes) != 2 || std::getchar() != '\n') return 3;
            buffers[i] = allocate_between_margins(bytes);
            if (std::fread(buffers[i], 1, bytes, stdin) != bytes) return 3;
            arrays[i] = buffers[kind < 0 ? i : kind];
            arguments[i] = kind == -2 ? buffers[i] : &arrays[i];
        }
        launch(name, blocks, threads, arguments.data());
        for (void* buffer : buffers) std::free(static_cast<char*>(buffer) - MARGIN);
    }
    return 0;
}
