// The second stage of gram: the lower triangle of A^T A for A = sqrt(weight) [J F]. Its last row
// holds p and q. A block owns one square tile of it, and builds the two strips of A that the tile
// needs in shared memory, from the factors, kStep points at a time.
#pragma once

#include "cuda/thread.cuh"
#include "model/factors.hpp"

namespace pnc::cuda {

// Tiles are numbered along the rows of the triangle.
__device__ __forceinline__ Pair<int> tile_position(Index tile) {
  Index row = Index((::sqrtf(8.0f * float(tile) + 1.0f) - 1.0f) / 2.0f);
  while (row * (row + 1) / 2 > tile) --row;
  while ((row + 1) * (row + 2) / 2 <= tile) ++row;
  return {int(row), int(tile - row * (row + 1) / 2)};
}

// Stores entry (i, j), with j <= i, of the mean of A^T A.
template <class T>
__device__ __forceinline__ void store_gram(const Call& call, Index b, Index i, Index j, T sum) {
  const Index m = call.shape.parameters();
  if (i > m || j > i) return;
  const T mean = sum / T(call.points);
  if (i < m) {
    T* gram = static_cast<T*>(call.out[0]) + b * m * m;
    gram[i * m + j] = gram[j * m + i] = mean;
  } else if (j < m) {
    static_cast<T*>(call.out[1])[b * m + j] = mean;
  } else {
    static_cast<T*>(call.out[2])[b] = mean;
  }
}

template <class T>
__global__ void __launch_bounds__(GramTile<T>::kThreads, 1) gram_kernel(const Launch launch) {
  using Tile = GramTile<T>;
  constexpr int kSize = Tile::kSize, kStep = Tile::kStep, kStride = Tile::kStride;
  constexpr int kOwned = Tile::kOwned, kSide = Tile::kSide;
  const Call& call = launch.call;
  const FactorSlots at(call.shape);
  T* strips = reinterpret_cast<T*>(pnc_shared);
  Pair<int>* entries = reinterpret_cast<Pair<int>*>(strips + 2 * kStep * kStride);
  const int row = threadIdx.x / kSide, column = threadIdx.x % kSide;
  const Index tiles = Tile::count(call.shape);

  for (Index task = blockIdx.x; task < call.batch * launch.splits * tiles; task += gridDim.x) {
    const Index b = task / tiles / launch.splits, split = task / tiles % launch.splits;
    const Pair<int> tile = tile_position(task % tiles);
    const T* factors = static_cast<const T*>(launch.factors) + b * at.factors * call.points;
    for (int c = threadIdx.x; c < 2 * kSize; c += Tile::kThreads)
      entries[c] = at.entry(call.shape, (c < kSize ? tile.a : tile.b) * kSize + c % kSize);
    __syncthreads();  // the columns' slots are in place

    T sum[kOwned][kOwned] = {};
    for (Index first = split * kStep; first < call.points; first += launch.splits * kStep) {
      // A warp builds one column at a time, from two coalesced reads.
      const int k = threadIdx.x % kStep;
      const Index n = first + k;
      for (int c = threadIdx.x / kStep; c < 2 * kSize; c += Tile::kThreads / kStep) {
        const Pair<int> entry = entries[c];
        strips[(c / kSize * kStep + k) * kStride + c % kSize] =
            n < call.points
                ? factors[entry.a * call.points + n] * factors[entry.b * call.points + n]
                : T(0);
      }
      __syncthreads();  // the strips are built
      for (int point = 0; point < kStep; ++point) {
        T left[kOwned], right[kOwned];
        PNC_UNROLL
        for (int i = 0; i < kOwned; ++i) {
          left[i] = strips[point * kStride + row + i * kSide];
          right[i] = strips[(kStep + point) * kStride + column + i * kSide];
        }
        PNC_UNROLL
        for (int i = 0; i < kOwned; ++i) {
          PNC_UNROLL
          for (int j = 0; j < kOwned; ++j) sum[i][j] += left[i] * right[j];
        }
      }
      __syncthreads();  // and used up
    }

    T* partial = static_cast<T*>(launch.partial);
    PNC_UNROLL
    for (int i = 0; i < kOwned; ++i) {
      PNC_UNROLL
      for (int j = 0; j < kOwned; ++j) {
        const int r = row + i * kSide, c = column + j * kSide;
        if (launch.splits > 1)
          partial[(task * kSize + r) * kSize + c] = sum[i][j];
        else
          store_gram(call, b, tile.a * kSize + r, tile.b * kSize + c, sum[i][j]);
      }
    }
  }
}

// Adds up the splits in their order, if there is more than one.
template <class T>
__global__ void gram_finish_kernel(const Launch launch) {
  using Tile = GramTile<T>;
  constexpr int kSize = Tile::kSize;
  const Call& call = launch.call;
  const Index size = Tile::count(call.shape) * kSize * kSize;
  for (Index e = Index(blockIdx.x) * blockDim.x + threadIdx.x; e < call.batch * size;
       e += Index(gridDim.x) * blockDim.x) {
    const Index b = e / size, within = e % size;
    const T* partial = static_cast<const T*>(launch.partial) + b * launch.splits * size + within;
    T sum = 0;
    for (Index split = 0; split < launch.splits; ++split) sum += partial[split * size];
    const Pair<int> tile = tile_position(within / (kSize * kSize));
    store_gram(call, b, tile.a * kSize + within / kSize % kSize, tile.b * kSize + within % kSize,
               sum);
  }
}

}  // namespace pnc::cuda
