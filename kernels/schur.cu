// out[i, j] += <A_i, L A_j R> in the lower triangle, for sparse constraints. SchurPlan, in
// gpuipm/arrays/structures.py, explains the arrays.
//
// A block takes one constraint j at a time. The plan gives each entry of `out` to one
// constraint, so no two blocks write the same one. `scratch` has 4 n + max_slots numbers a block.
#include "common.cuh"

// Entry i of (row `term` of a sparse matrix) times a dense matrix of order n.
__device__ inline double combine(const Index* pointers, const int* columns, const double* values,
                                 Index term, const double* matrix, Index n, Index i) {
    double sum = 0.0;
    for (Index e = pointers[term]; e < pointers[term + 1]; ++e) {
        sum += values[e] * matrix[columns[e] * n + i];
    }
    return sum;
}

KERNEL void sparse_schur(
    double* out, const double* left, const double* right, double* scratch,
    const Index* constraint_pointers, const Index* constraint_pieces,
    const Index* piece_constraint, const Index* piece_block, const Index* piece_slot_end,
    const Index* piece_terms, const Index* block_pieces, const Index* block_slots,
    const Index* slot_row, const Index* slot_column, const Index* row_starts,
    const Index* weight_pointers, const int* weight_slots, const double* weights,
    const Index* u_pointers, const int* u_columns, const double* u_values,
    const Index* v_pointers, const int* v_columns, const double* v_values,
    Index m, Index n, Index max_slots) {
    double* const a = scratch + blockIdx.x * (4 * n + max_slots);
    double *const b = a + n, *const c = b + n, *const d = c + n, *const at_slots = d + n;

    for (Index j = blockIdx.x; j < m; j += gridDim.x) {
        for (Index p = constraint_pointers[j]; p < constraint_pointers[j + 1]; ++p) {
            const Index piece = constraint_pieces[p], block = piece_block[piece];
            const Index first = block_slots[block], slots = piece_slot_end[piece] - first;
            const double *L = left + block * n * n, *R = right + block * n * n;

            // With a = L u, b = R v, c = L v and d = R u,
            // 2 sym(L (u v' + v u') R) = a b' + b a' + c d' + d c'.
            for (Index term = piece_terms[piece]; term < piece_terms[piece + 1]; ++term) {
                for (Index i = threadIdx.x; i < n; i += THREADS) {
                    a[i] = combine(u_pointers, u_columns, u_values, term, L, n, i);
                    d[i] = combine(u_pointers, u_columns, u_values, term, R, n, i);
                    b[i] = combine(v_pointers, v_columns, v_values, term, R, n, i);
                    c[i] = combine(v_pointers, v_columns, v_values, term, L, n, i);
                }
                __syncthreads();
                for (Index slot = threadIdx.x; slot < slots; slot += THREADS) {
                    const Index r = slot_row[first + slot], s = slot_column[first + slot];
                    const double earlier = term == piece_terms[piece] ? 0.0 : at_slots[slot];
                    at_slots[slot] = earlier + a[r] * b[s] + b[r] * a[s] + c[r] * d[s] + d[r] * c[s];
                }
                __syncthreads();
            }

            // The next piece's first barrier comes before it writes at_slots or out.
            for (Index other = block_pieces[block] + threadIdx.x; other <= piece; other += THREADS) {
                double sum = 0.0;
                for (Index e = weight_pointers[other]; e < weight_pointers[other + 1]; ++e) {
                    sum += weights[e] * at_slots[weight_slots[e] - first];
                }
                const Index i = piece_constraint[other];
                out[i < j ? row_starts[j] + i : row_starts[i] + j] += 0.5 * sum;
            }
        }
    }
}
