//! Sparse matrices, linear algebra and parallel loops, which can all be stopped and held to a memory budget.

pub mod control;
pub mod kernels;
pub mod linalg;
pub mod matrix;
pub mod parallel;
pub mod random;

#[cfg(any(test, feature = "testing"))]
pub mod testing;
