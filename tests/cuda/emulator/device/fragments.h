// Which matrix element each lane's i-th value is, after the PTX manual's sections on ldmatrix and on
// "Matrix Fragments for mma.m16n8k16 with floating point type". layouts.cpp checks these against CuTe.
#pragma once

#include "formats.h"
#include "grid.h"

namespace emulator {

struct Place {
  int row, column;
};

constexpr Place mma_a(int lane, int i) { return {lane / 4 + i / 2 % 2 * 8, lane % 4 * 2 + i % 2 + i / 4 * 8}; }  // m, k
constexpr Place mma_b(int lane, int i) { return {lane % 4 * 2 + i % 2 + i / 2 * 8, lane / 4}; }                  // k, n
constexpr Place mma_c(int lane, int i) { return {lane / 4 + i / 2 * 8, lane % 4 * 2 + i % 2}; }                  // m, n

// The row is the lane that gave its address.
constexpr Place ldmatrix_source(int lane, int i) { return {i / 2 * 8 + lane / 4, lane % 4 * 2 + i % 2}; }
constexpr Place ldmatrix_trans_source(int lane, int i) { return {i / 2 * 8 + lane % 4 * 2 + i % 2, lane / 4}; }

// Each offer is a lane's 8 values of A and then its 4 of B.
void multiply_fragments(const Offer* offers, int lane, float (&sums)[4]);

}  // namespace emulator
