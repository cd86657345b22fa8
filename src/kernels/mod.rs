//! SIMD inner loops. `pulp` picks the instruction set at run time; each loop is tested against a plain version.

mod gather;
mod posterior;
mod residual;
mod sums;
mod table;

pub use gather::{Gather, Moments, OUTLIER_SIGMAS, Sums};
pub use posterior::{LinePosterior, Posterior, packed, packed_len};
pub use residual::{dot, residual_times, residuals};
pub use sums::sparse_times;
pub use table::Table;

fn dispatch<Op: pulp::WithSimd>(op: Op) -> Op::Output {
    pulp::Arch::new().dispatch(op)
}

#[inline(always)]
fn dot_vectors<S: pulp::Simd>(simd: S, a: &[S::f32s], b: &[S::f32s]) -> S::f32s {
    let mut sum = simd.splat_f32s(0.0);
    for (&a, &b) in a.iter().zip(b) {
        sum = simd.mul_add_e_f32s(a, b, sum);
    }
    sum
}

#[cfg(test)]
mod tests;
