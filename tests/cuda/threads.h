// A scheduler for the sanitizers: replays recorded launches on real threads, two blocks at once.
//
// Standard input holds, for each launch, lines of "name blocks threads arguments", and for each
// argument "kind bytes" and then the bytes. Kind -2 is a scalar, -1 an array, and any other the
// place of an earlier argument that is the same array.
#include <cstdio>
#include <cstdlib>
#include <list>
#include <map>
#include <pthread.h>
#include <sanitizer/asan_interface.h>
#include <string>
#include <thread>
#include <vector>

#include "emulator.h"

// Each source is compiled once for each team, so that two blocks can have their own shared memory.
static std::map<std::string, Entry> entries[2];

#define REGISTER(team, kernel) \
    static const bool registered_##kernel = (entries[team][#kernel] = [](void** a) { call(kernel, a); });

static thread_local Dim threadIdx, blockIdx, gridDim;
static thread_local pthread_barrier_t* barrier;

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

struct Launch {
    std::string name;
    int blocks;
    std::vector<void*> arrays, arguments;
};

// Starting a thread is slow under a sanitizer, so one set of them makes all the launches.
static void replay(int threads, std::list<Launch>& launches) {
    pthread_barrier_t barriers[2][2];
    std::vector<std::thread> running;
    for (int team = 0; team < 2; ++team) {
        for (auto& one : barriers[team]) pthread_barrier_init(&one, nullptr, threads);
        for (int t = 0; t < threads; ++t) {
            running.emplace_back([=, &barriers, &launches] {
                threadIdx.x = t;
                barrier = barriers[team];
                for (Launch& launch : launches) {
                    gridDim.x = launch.blocks;
                    for (int b = team; b < launch.blocks; b += 2) {
                        blockIdx.x = b;
                        entries[team].at(launch.name)(launch.arguments.data());
                        __syncthreads();
                    }
                }
            });
        }
    }
    for (auto& thread : running) thread.join();
}

int main() {
    std::map<int, std::list<Launch>> by_threads;
    char name[100];
    int blocks, threads, count;
    while (std::scanf("%99s %d %d %d", name, &blocks, &threads, &count) == 4) {
        const std::vector<void*> unset(count);
        Launch& launch = by_threads[threads].emplace_back(Launch{name, blocks, unset, unset});
        for (int i = 0; i < count; ++i) {
            int kind;
            std::size_t bytes;
            if (std::scanf("%d %zu", &kind, &bytes) != 2 || std::getchar() != '\n') return 3;
            char* buffer = allocate_between_margins(bytes);
            if (std::fread(buffer, 1, bytes, stdin) != bytes) return 3;
            launch.arrays[i] = kind < 0 ? buffer : launch.arrays[kind];
            launch.arguments[i] = kind == -2 ? static_cast<void*>(buffer) : &launch.arrays[i];
        }
    }
    for (auto& [size, launches] : by_threads) replay(size, launches);
    return 0;
}
