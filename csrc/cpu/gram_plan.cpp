#include "cpu/gram_plan.hpp"

#include <algorithm>

namespace pnc::cpu {
namespace {

// What making a column or a row costs, in multiply-adds for each point.
constexpr int kColumnCost = 16, kRowCost = 8;

void add_pairs(std::vector<Pair<int>>& pairs, const std::vector<int>& slots) {
  for (std::size_t i = 0; i < slots.size(); ++i)
    for (std::size_t k = 0; k <= i; ++k) pairs.push_back({slots[i], slots[k]});
}

std::vector<int> slots_from(int first, int count) {
  std::vector<int> slots(count);
  for (int& slot : slots) slot = first++;
  return slots;
}

Index round_up(Index count, Index step) { return ceil_div(count, step) * step; }

}  // namespace

GramPlan::GramPlan(const Shape& shape, Index points, const Tiling& sizes, int count,
                   Index slope_cost)
    : tiling(sizes) {
  add_sheets(shape, points);
  const auto for_each_panel = [&](auto body) {
    for (const Sheet& sheet : sheets)
      for (int first = 0; first < sheet.lengths.back(); first += tiling.columns) body(sheet, first);
  };
  for_each_panel([&](const Sheet& sheet, int first) { add_panel(whole, sheet, first); });
  if (count < 2) return;
  Index total = slope_cost, done = 0, current = -1;
  for_each_panel([&](const Sheet& sheet, int first) { total += cost(sheet, first); });
  for_each_panel([&](const Sheet& sheet, int first) {
    const Index own = cost(sheet, first), part = (done + own / 2) * count / total;
    if (part != current) parts.emplace_back();
    add_panel(parts.back(), sheet, first);
    current = part;
    done += own;
  });
}

void GramPlan::add_sheets(const Shape& shape, Index points) {
  const FactorSlots at(shape);
  Sheet main{-1, {}, {}, {}};
  for (int n = 0; n < at.blocks(shape); ++n) {
    const Block block = at.block(shape, n);
    for (int i = 0; i < block.rows; ++i)
      for (int j = 0; j < block.columns; ++j) {
        main.rows.push_back({block.left + i, block.right + j});
        main.lengths.push_back(int(main.rows.size()));
      }
  }
  main.columns = main.rows;
  sheets.push_back(std::move(main));

  for (int l = 0; l < shape.depth; ++l) {
    const Index w = shape.width, inputs = shape.columns(l) + 1, size = w * inputs;
    const Index rows = round_up(w * (w + 1) / 2, tiling.rows) + kColumnCost;
    // With less than a panel of columns, making the rows takes as long as a whole one would.
    const Index columns =
        greater(round_up(inputs * (inputs + 1) / 2, tiling.lanes), tiling.columns);
    // Its sums go to G one by one, which only pays over enough points.
    if (points < 32 * tiling.lanes || 2 * rows * columns > size * size) continue;
    Sheet own{l, {}, {}, {}};
    add_pairs(own.rows, slots_from(at.delta + l * shape.width, shape.width));
    auto slots = slots_from(at.layer_input(shape, l), shape.columns(l));
    slots.push_back(at.one);
    add_pairs(own.columns, slots);
    own.lengths.assign(own.rows.size(), int(own.columns.size()));
    sheets.push_back(std::move(own));
    std::fill_n(sheets[0].lengths.begin() + shape.offset(l), size, shape.offset(l));
  }
  for (Sheet& sheet : sheets) {
    sheet.rows.resize(round_up(sheet.rows.size(), tiling.rows), {at.one, at.one});
    sheet.columns.resize(round_up(sheet.columns.size(), tiling.columns), {at.one, at.one});
    for (auto* pairs : {&sheet.rows, &sheet.columns})
      for (auto& pair : *pairs) pair = {pair.a * tiling.slot_bytes, pair.b * tiling.slot_bytes};
  }
}

void GramPlan::add_panel(std::vector<Chunk>& chunks, const Sheet& sheet, int first) const {
  if (chunks.empty() || chunks.back().sheet != &sheet || chunks.back().panels == tiling.panels) {
    const auto& lengths = sheet.lengths;
    const int row = int(std::upper_bound(lengths.begin(), lengths.end(), first) - lengths.begin());
    const int strips = int(sheet.rows.size()) / tiling.rows;
    chunks.push_back({&sheet, first, first, 0, row / tiling.rows, strips, blocks(chunks)});
  }
  chunks.back().end = std::min(first + tiling.columns, sheet.lengths.back());
  chunks.back().panels += 1;
}

Index GramPlan::cost(const Sheet& sheet, int first) const {
  Index sum = Index(kColumnCost) * tiling.columns;
  if (sheet.layer >= 0 && first == 0) sum += kRowCost * sheet.rows.size();
  const auto& lengths = sheet.lengths;
  auto row = std::upper_bound(lengths.begin(), lengths.end(), first);
  for (; row != lengths.end() && *row < first + tiling.columns; ++row)
    sum += round_up(*row - first, tiling.lanes);
  sum += (lengths.end() - row) * tiling.columns;
  return sum;
}

Index GramPlan::blocks(const std::vector<Chunk>& chunks) {
  if (chunks.empty()) return 0;
  const Chunk& last = chunks.back();
  return last.offset + Index(last.end_strip - last.first_strip) * last.panels;
}

}  // namespace pnc::cpu
