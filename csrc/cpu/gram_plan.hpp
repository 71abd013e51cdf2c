// Which sums make up G, and how threads share them. It is the same for every instruction set.
#pragma once

#include <vector>

#include "model/factors.hpp"

namespace pnc::cpu {

// The sums over the points of row times column. Each of those is the product of two FactorSlots.
//
// In the main sheet both are J's entries, and the sums are G's lower triangle. But within one layer
// an entry of G is the sum of (delta_i delta_k) (z_j z_l), which stays the same if i and k or j and
// l change places. A layer's own sheet has each such pair once, so about half as many sums.
struct Sheet {
  int layer;                             // or -1 for the main sheet
  std::vector<Pair<int>> rows, columns;  // the slots' offsets in bytes; in whole strips and panels
  std::vector<int> lengths;              // how many columns each real row needs; they never fall
};

// Some of a sheet's columns, and the strips of rows that need any of them.
struct Chunk {
  const Sheet* sheet;
  int first, end, panels;  // columns
  int first_strip, end_strip;
  Index offset;  // of its blocks of sums, which lie [strip][panel]
};

struct Tiling {
  int rows, lanes, columns;  // of a strip, a vector and a panel
  int panels;                // the most in a chunk
  int slot_bytes;
};

class GramPlan {
 public:
  // `slope_cost` is what p and q add to the last part, in multiply-adds per point.
  GramPlan(const Shape& shape, Index points, const Tiling& tiling, int parts, Index slope_cost);

  std::vector<Chunk> whole;
  std::vector<std::vector<Chunk>> parts;  // of about equal cost; there may be fewer than asked for

  static Index blocks(const std::vector<Chunk>& chunks);

 private:
  Tiling tiling;
  std::vector<Sheet> sheets;

  void add_sheets(const Shape& shape, Index points);
  void add_panel(std::vector<Chunk>& chunks, const Sheet& sheet, int first) const;
  Index cost(const Sheet& sheet, int first) const;
};

}  // namespace pnc::cpu
