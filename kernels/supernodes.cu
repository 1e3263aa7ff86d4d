// The sparse factorisation L diag(signs) L', and solves with it. Supernodes, in
// gpuipm/arrays/structures.py, explains the arrays.
//
// Panels of one level of the tree need nothing of each other, so a launch takes a whole level.
// Each reads what it needs from other levels and writes only its own, so no two writes meet.
#include "common.cuh"

// The last place in [low, high) whose row is at most `row`, or `low` if there is none.
__device__ inline Index find_row(const Index* rows, Index low, Index high, Index row) {
    while (high - low > 1) {
        const Index middle = (low + high) / 2;
        (rows[middle] <= row ? low : high) = middle;
    }
    return low;
}

// Subtracts earlier panels' updates from each of `count` columns, a block to a column. size[j]
// gets the sum of the sizes of all that has gone into pivot j.
KERNEL void update_columns(
    const Index* first, const Index* pointers, const Index* rows, const Index* offsets,
    const Index* update_pointers, const Index* sources, const Index* begins, const Index* ends,
    const double* signs, const Index* panel, const Index* columns, double* values, double* size,
    Index count) {
    for (Index item = blockIdx.x; item < count; item += gridDim.x) {
        const Index j = columns[item], p = panel[j], width = first[p + 1] - first[p];
        double* const column = values + offsets[p] + (j - first[p]);
        if (threadIdx.x == 0) size[j] = fabs(column[(j - first[p]) * width]);
        for (Index update = update_pointers[p]; update < update_pointers[p + 1]; ++update) {
            const Index s = sources[update], own = find_row(rows, begins[update], ends[update], j);
            if (rows[own] != j) continue;
            const Index w = first[s + 1] - first[s];
            const double* const source = values + offsets[s];
            // The first thread has row j itself.
            for (Index at = own + threadIdx.x; at < pointers[s + 1]; at += THREADS) {
                double sum = 0.0, squares = 0.0;
                for (Index c = 0; c < w; ++c) {
                    const double value = source[(own - pointers[s]) * w + c];
                    sum += value * signs[first[s] + c] * source[(at - pointers[s]) * w + c];
                    squares += value * value;
                }
                const Index place = find_row(rows, pointers[p], pointers[p + 1], rows[at]);
                column[(place - pointers[p]) * width] -= sum;
                if (at == own) size[j] += squares;
            }
            __syncthreads();
        }
    }
}

// Factorises each of `count` updated panels, a block to a panel and a thread to a row.
KERNEL void factor_panels(
    const Index* first, const Index* pointers, const Index* offsets, const double* signs,
    const Index* panels, double* values, const double* size, double least, double instead,
    Index count) {
    for (Index item = blockIdx.x; item < count; item += gridDim.x) {
        const Index p = panels[item], width = first[p + 1] - first[p];
        const double* const sign = signs + first[p];
        for (Index j = 0; j < width; ++j) {
            double* const pivot_row = values + offsets[p] + j * width;
            if (threadIdx.x == j % THREADS) {
                double pivot = pivot_row[j], whole = size[first[p] + j];
                for (Index c = 0; c < j; ++c) {
                    pivot -= pivot_row[c] * pivot_row[c] * sign[c];
                    whole += pivot_row[c] * pivot_row[c];
                }
                pivot *= sign[j];
                if (pivot <= least * whole) pivot = whole > 0.0 ? instead * whole : 1.0;
                pivot_row[j] = sqrt(pivot);
            }
            __syncthreads();
            for (Index i = threadIdx.x; i < pointers[p + 1] - pointers[p]; i += THREADS) {
                if (i <= j) continue;
                double* const row = values + offsets[p] + i * width;
                double sum = row[j];
                for (Index c = 0; c < j; ++c) sum -= row[c] * sign[c] * pivot_row[c];
                row[j] = sum * sign[j] / pivot_row[j];
            }
        }
    }
}

// x = inv(L) b on each of `count` panels, a thread to a column. b is destroyed.
KERNEL void solve_forward(
    const Index* first, const Index* pointers, const Index* rows, const Index* offsets,
    const Index* update_pointers, const Index* sources, const Index* begins, const Index* ends,
    const Index* panels, const double* values, double* b, double* x, Index count) {
    for (Index item = blockIdx.x; item < count; item += gridDim.x) {
        const Index p = panels[item], width = first[p + 1] - first[p], i = threadIdx.x;
        const Index node = first[p] + i;
        for (Index update = update_pointers[p]; update < update_pointers[p + 1]; ++update) {
            const Index s = sources[update], w = first[s + 1] - first[s];
            const Index own = find_row(rows, begins[update], ends[update], node);
            if (rows[own] != node) continue;
            const double* const row = values + offsets[s] + (own - pointers[s]) * w;
            for (Index c = 0; c < w; ++c) b[node] -= row[c] * x[first[s] + c];
        }
        for (Index j = 0; j < width; ++j) {
            if (i == j) x[node] = b[node] / values[offsets[p] + j * width + j];
            __syncthreads();
            if (j < i && i < width) b[node] -= values[offsets[p] + i * width + j] * x[first[p] + j];
        }
    }
}

// x = inv(L') diag(signs) b on each of `count` panels, a thread to a column.
KERNEL void solve_backward(
    const Index* first, const Index* pointers, const Index* rows, const Index* offsets,
    const double* signs, const Index* panels, const double* values, const double* b, double* x,
    Index count) {
    for (Index item = blockIdx.x; item < count; item += gridDim.x) {
        const Index p = panels[item], width = first[p + 1] - first[p], j = threadIdx.x;
        double sum = j < width ? signs[first[p] + j] * b[first[p] + j] : 0.0;
        for (Index i = pointers[p + 1] - pointers[p] - 1; i >= 0; --i) {
            if (i < width) {
                if (j == i) x[first[p] + i] = sum / values[offsets[p] + i * width + i];
                __syncthreads();
            }
            if (j < i && j < width) sum -= values[offsets[p] + i * width + j] * x[rows[pointers[p] + i]];
        }
    }
}
