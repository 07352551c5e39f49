// The product of a matrix in strips with one field or many, as a custom call for XLA on a CPU.
// `strips.py` describes the format, and holds the same product in JAX.

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <memory>

#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace {

constexpr int kHeight = 4;
// The multiplications in one task. They take some tens of microseconds, as waking a thread does.
constexpr int64_t kTask = 1 << 17;

#define INLINE inline __attribute__((always_inline))

template <typename T, int N>
struct Lanes {
  typedef T Vector __attribute__((vector_size(N * sizeof(T)), aligned(sizeof(T)), may_alias));
  static INLINE const Vector& At(const T* p) { return *reinterpret_cast<const Vector*>(p); }
};

template <typename T>
struct Product {
  const T* values;
  const int32_t* columns;
  const int32_t* rows;
  const T* u;
  T* result;
  int64_t strips, length, width, fields, groups;
};

// Asks for what will be read a little later. The processor's own guess reads a fifth slower.
template <int Count, typename T>
INLINE void Prefetch(const T* p) {
  for (size_t byte = 0; byte < Count * sizeof(T); byte += 64)
    __builtin_prefetch(reinterpret_cast<void*>(reinterpret_cast<uintptr_t>(p) + byte + 4096));
}

// One field and blocks of one column: each lane is a row. Strips hold a multiple of four blocks.
template <typename T>
INLINE void Columns(const T* a, const int32_t* at, int64_t count, const T* u, T* out) {
  using L = Lanes<T, kHeight>;
  typename L::Vector sum[4] = {};
  for (int64_t k = 0; k < count; k += 4) {
    Prefetch<4 * kHeight>(a + kHeight * k);
    Prefetch<4>(at + k);
    for (int j = 0; j < 4; ++j) sum[j] += L::At(a + kHeight * (k + j)) * u[at[k + j]];
  }
  sum[0] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
  std::memcpy(out, sum, kHeight * sizeof(T));
}

// One field and square blocks: each lane is a column.
template <typename T>
INLINE void Squares(const T* a, const int32_t* at, int64_t count, const T* u, T* out) {
  using L = Lanes<T, kHeight>;
  typename L::Vector sum[kHeight] = {};
  for (int64_t k = 0; k < count; ++k) {
    Prefetch<kHeight * kHeight>(a + kHeight * kHeight * k);
    for (int i = 0; i < kHeight; ++i)
      sum[i] += L::At(a + kHeight * (kHeight * k + i)) * L::At(u + int64_t{kHeight} * at[k]);
  }
  for (int i = 0; i < kHeight; ++i) out[i] = (sum[i][0] + sum[i][1]) + (sum[i][2] + sum[i][3]);
}

// Many fields: each lane is a field. They go N x M at a time, and the rest in halves of that.
template <typename T, int Width, int N, int M>
INLINE void Fields(const T* a, const int32_t* at, int64_t count, const T* u, T* out,
                   int64_t fields, int64_t first) {
  using L = Lanes<T, N>;
  for (; first + N * M <= fields; first += N * M) {
    typename L::Vector sum[kHeight][M] = {};
    for (int64_t k = 0; k < count; ++k)
      for (int j = 0; j < Width; ++j) {
        Prefetch<kHeight>(a + kHeight * (Width * k + j));
        const T* x = u + (int64_t{Width} * at[k] + j) * fields + first;
        for (int i = 0; i < kHeight; ++i)
          for (int m = 0; m < M; ++m)
            sum[i][m] += a[(kHeight * k + i) * Width + j] * L::At(x + N * m);
      }
    for (int i = 0; i < kHeight; ++i)
      for (int m = 0; m < M; ++m) {
        const typename L::Vector part = sum[i][m];
        std::memcpy(out + i * fields + first + N * m, &part, N * sizeof(T));
      }
  }
  if constexpr (N * M > 1)
    Fields<T, Width, (M > 1 ? N : N / 2), 1>(a, at, count, u, out, fields, first);
}

// The groups of rows whose strips begin in one of `tasks` equal parts of the matrix.
template <typename T>
INLINE void Part(const Product<T>& p, int64_t task, int64_t tasks) {
  const auto start = [&](int64_t t) -> int64_t {
    return t == 0 ? 0 : t == tasks ? p.groups : p.rows[t * p.strips / tasks];
  };
  constexpr int kLanes = 32 / sizeof(T);
  const int64_t last = start(task + 1);
  int64_t strip = std::lower_bound(p.rows, p.rows + p.strips, start(task)) - p.rows;
  for (int64_t group = start(task); group < last; ++group) {
    const int64_t block = strip * p.length;
    while (strip < p.strips && p.rows[strip] == group) ++strip;
    const int64_t count = strip * p.length - block;
    const T* a = p.values + block * kHeight * p.width;
    const int32_t* at = p.columns + block;
    T* out = p.result + group * kHeight * p.fields;
    if (p.fields == 1 && p.width == 1) Columns(a, at, count, p.u, out);
    else if (p.fields == 1) Squares(a, at, count, p.u, out);
    else if (p.width == 1) Fields<T, 1, kLanes, 2>(a, at, count, p.u, out, p.fields, 0);
    else Fields<T, kHeight, kLanes, 2>(a, at, count, p.u, out, p.fields, 0);
  }
}

// The library is built for any processor of its family, and asks at run time for more.
#if defined(__x86_64__)
template <typename T>
__attribute__((target("avx2,fma"))) void PartWithAvx2(const Product<T>& p, int64_t task,
                                                      int64_t tasks) {
  Part(p, task, tasks);
}
#endif

template <typename T>
void Run(const Product<T>& p, int64_t task, int64_t tasks) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    return PartWithAvx2(p, task, tasks);
#endif
  Part(p, task, tasks);
}

// Threads take tasks until none is left, so a late one delays nothing. None waits for another.
template <typename T>
ffi::Future InThreads(ffi::ThreadPool& pool, const Product<T>& p) {
  const int64_t work = p.strips * p.length * kHeight * p.width * p.fields;
  const int64_t tasks = std::max<int64_t>(std::min(work / kTask, p.strips), 1);
  ffi::CountDownPromise done(tasks);
  ffi::Future future(done);
  auto worker = [p, tasks, done, next = std::make_shared<std::atomic<int64_t>>(0)]() mutable {
    for (int64_t task; (task = next->fetch_add(1)) < tasks; done.CountDown()) Run(p, task, tasks);
  };
  for (int64_t k = 1; k < std::min(tasks, pool.num_threads()); ++k)
    pool.Schedule(decltype(worker)(worker));
  worker();
  return future;
}

template <ffi::DataType Type>
ffi::Future Multiply(ffi::ThreadPool pool, ffi::BufferR4<Type> values,
                     ffi::BufferR2<ffi::S32> columns, ffi::BufferR1<ffi::S32> rows,
                     ffi::BufferR2<Type> u, ffi::ResultBufferR2<Type> result) {
  const auto shape = values.dimensions();
  return InThreads<ffi::NativeType<Type>>(
      pool, {values.typed_data(), columns.typed_data(), rows.typed_data(), u.typed_data(),
             result->typed_data(), shape[0], shape[1], shape[3], u.dimensions()[1],
             result->dimensions()[0] / kHeight});
}

template <ffi::DataType Type>
auto Signature() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::ThreadPool>()
      .Arg<ffi::BufferR4<Type>>()
      .template Arg<ffi::BufferR2<ffi::S32>>()
      .template Arg<ffi::BufferR1<ffi::S32>>()
      .template Arg<ffi::BufferR2<Type>>()
      .template Ret<ffi::BufferR2<Type>>();
}

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsbp_strips_float32, Multiply<ffi::F32>, Signature<ffi::F32>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsbp_strips_float64, Multiply<ffi::F64>, Signature<ffi::F64>());
#pragma GCC visibility pop
