//! SIMD inner loops. `pulp` picks the instruction set at run time; each loop is tested against a plain version.

mod batched;
mod counts;
mod gather;
mod gaussians;
mod largest;
mod moments;
mod outer;
mod pairs;
mod posterior;
mod residual;
mod slices;
mod splits;
mod sums;
mod table;

pub use batched::{pack, packed, packed_len, unpack};
pub use counts::Bits;
pub use gather::{Gather, OUTLIER_SIGMAS, Sums};
pub use gaussians::{Expectation, Expected, Gaussian, Scatter, softmax};
pub use largest::largest;
pub use moments::{Moments, Note, POOLS};
pub use pairs::pair_products;
pub use posterior::{LinePosterior, Posterior, move_bias_last};
pub use residual::{dot, residual_times, residuals};
pub use slices::{combine, inner, weighted_inner};
pub use splits::{Block, FEATURE_BLOCK, Node, Split};
pub use sums::{sparse_times, sum_rows};
pub use table::Table;

fn dispatch<Op: pulp::WithSimd>(op: Op) -> Op::Output {
    pulp::Arch::new().dispatch(op)
}

/// Runs plain loops, which must be inlined into `work`, with the best instructions that the processor has.
#[inline(always)]
pub fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

/// The `f32` lanes that rows are padded to: those of this processor's vectors, and at least eight.
fn lanes() -> usize {
    struct Lanes;
    impl pulp::WithSimd for Lanes {
        type Output = usize;
        #[inline(always)]
        fn with_simd<S: pulp::Simd>(self, _: S) -> usize {
            S::F32_LANES.max(8)
        }
    }
    dispatch(Lanes)
}

/// Runs a loop as a function of its own, where it has all the registers to itself.
#[inline(never)]
fn apart<S: pulp::Simd, Op: pulp::WithSimd>(simd: S, op: Op) -> Op::Output {
    simd.vectorize(op)
}

#[inline(always)]
fn dot_vectors<S: pulp::Simd>(simd: S, a: &[S::f32s], b: &[S::f32s]) -> S::f32s {
    let mut sum = simd.splat_f32s(0.0);
    for (&a, &b) in a.iter().zip(b) {
        sum = simd.mul_add_e_f32s(a, b, sum);
    }
    sum
}

/// Asks for `len` items from `start` to be brought into cache.
#[inline(always)]
#[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
pub(crate) fn prefetch<T>(items: &[T], start: usize, len: usize) {
    #[cfg(target_arch = "x86_64")]
    for offset in (0..len * size_of::<T>()).step_by(64) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: every x86-64 processor has the instruction, and it faults on no address.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(items.as_ptr().wrapping_add(start).cast::<i8>().wrapping_add(offset)) };
    }
}

#[cfg(test)]
mod tests;
