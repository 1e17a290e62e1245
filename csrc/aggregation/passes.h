// The passes of conjugate gradients and of the smoother, for one unknown each, on host and device.
//
// A pass first `load`s the numbers that earlier ones left in `Progress`. One that returns a number is summed over the
// unknowns, and `finish` takes that sum. So the host never has to wait for a result.
#pragma once

#include <cmath>

#include "hierarchy.h"

namespace pixelfem::aggregation {

// What the passes share. The cycle sees the residual times `scale`, at a norm near one.
template <class T>
struct Pass {
  Progress* progress;
  const T* inverse;
  double *r, *q;
  T* z;
  T damping;
  double scale, alpha, beta;

  PIXELFEM_INLINE void load() { scale = progress->scale, alpha = progress->alpha, beta = progress->beta; }
  // The cycle's forces take the place of q, which is free then.
  PIXELFEM_INLINE T* forces() const { return reinterpret_cast<T*>(q); }
  PIXELFEM_INLINE T share(int64_t i) const { return inverse[i] * (static_cast<T>(scale * r[i]) - forces()[i]); }
};

// The smoother's first step, from zero.
template <class T>
struct Begin : Pass<T> {
  PIXELFEM_INLINE void operator()(int64_t i) const {
    this->z[i] = this->damping * this->inverse[i] * static_cast<T>(this->scale * this->r[i]);
  }
};

// One step along the direction.
template <class T, class P>
struct Advance : Pass<T> {
  const P* direction;
  double* x;

  PIXELFEM_INLINE double operator()(int64_t i) const {
    const T inverse = this->inverse[i];
    const double p = direction[i], q = this->q[i];
    const bool moves = (static_cast<double>(inverse) != 0) & (this->alpha != 0);
    const double r = this->r[i] - this->alpha * (moves ? q : 0);
    x[i] += this->alpha * (moves ? p : 0), this->r[i] = r;
    return r * r;
  }

  PIXELFEM_INLINE void finish(double squares) const {
    Progress& progress = *this->progress;
    if (progress.outcome != kRunning) return;
    progress.norm = sqrt(squares);
    if (progress.norm <= progress.tolerance) progress.outcome = kReached;
  }
};

template <class T>
struct Smooth : Pass<T> {
  PIXELFEM_INLINE void operator()(int64_t i) const { this->z[i] += this->damping * this->share(i); }
};

template <class T>
struct Share : Pass<T> {
  PIXELFEM_INLINE void operator()(int64_t i) const { this->forces()[i] = this->share(i); }
};

// The smoother's last step, and r . z.
template <class T>
struct Slope : Pass<T> {
  PIXELFEM_INLINE double operator()(int64_t i) const {
    const T z = this->z[i] + this->damping * this->share(i);
    this->z[i] = z;
    return this->r[i] * z;
  }

  PIXELFEM_INLINE void finish(double slope) const {
    Progress& progress = *this->progress;
    progress.beta = progress.iterations > 0 ? slope / progress.slope : 0;
    progress.slope = slope;
  }
};

template <class T, class P>
struct Direction : Pass<T> {
  P* p;

  PIXELFEM_INLINE void operator()(int64_t i) const {
    const P last = p[i], beta = static_cast<P>(this->beta);
    p[i] = this->z[i] + (beta != 0 ? beta * last : 0);
  }
};

template <class T, class P>
struct Curvature : Pass<T> {
  const P* p;

  // Away from the unknowns q may be anything.
  PIXELFEM_INLINE double operator()(int64_t i) const {
    const double product = p[i] * this->q[i];
    return static_cast<double>(this->inverse[i]) != 0 ? product : 0;
  }

  PIXELFEM_INLINE void finish(double curvature) const {
    Progress& progress = *this->progress;
    progress.alpha = 0;
    if (progress.outcome != kRunning) return;
    progress.iterations += 1, progress.scale = 1 / progress.norm;
    if (progress.slope > 0 && curvature > 0) {
      progress.alpha = progress.slope / curvature;
    } else {
      // The first direction is still a way downhill, which is all that Newton's method needs.
      if (progress.iterations == 1 && progress.slope > 0 && curvature < 0) progress.alpha = -progress.slope / curvature;
      progress.outcome = kNotPositive;
    }
  }
};

// The cycle's result, in the units of the problem.
template <class T>
struct Deliver : Pass<T> {
  double* x;
  double unit;

  PIXELFEM_INLINE void operator()(int64_t i) const {
    x[i] = this->inverse[i] != 0 ? this->z[i] * (unit / this->scale) : 0;
  }
};

// One row of the matrix of convection and pins.
template <class V, class In>
struct AddRobin {
  const int64_t *rows, *starts, *columns;
  const double* values;
  double scale;
  const In* v;
  V* force;

  PIXELFEM_INLINE void operator()(int64_t index) const {
    double sum = 0;
    for (int64_t i = starts[index]; i < starts[index + 1]; ++i) sum += values[i] * v[columns[i]];
    force[rows[index]] += static_cast<V>(scale * sum);
  }
};

}  // namespace pixelfem::aggregation
