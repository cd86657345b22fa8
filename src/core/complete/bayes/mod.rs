//! The regularised solver: alternating least squares as variational Bayes.
//!
//! # The model
//!
//! Row `i` has a vector `z_i = [bias, factors]`, and so has column `j`. With `g_j = [1, factors of j]` and `b_j` the
//! column's bias, each observed cell is
//!
//! ```text
//! y_ij ~ N(z_i · g_j + b_j,  σ² / λ_ij)      λ_ij = τ_i τ_j w_ij
//! z_i  ~ N(Bᵀ f_i,  Σ)                       τ_i ~ Gamma(ν/2, ν/2)
//! ```
//!
//! where `w_ij` is the cell's weight, `τ_i` the row's own noise precision, and `f_i` its [`Features`]. Columns mirror
//! rows throughout, with a `B` and a `Σ` of their own.
//!
//! # The objective
//!
//! The posterior is taken to be a product of one Gaussian `q_i = N(m_i, S_i)` for each line. The solver raises the
//! evidence lower bound, over those and over `B`, `Σ`, `σ²` and `τ`:
//!
//! ```text
//! L = Σ_ij E_q[ln p(y_ij | z_i, z_j)]  −  Σ_lines KL(q_i ‖ N(Bᵀ f_i, Σ))  +  Σ_lines ln p(τ_i)
//! ```
//!
//! # The updates
//!
//! A half sweep updates one axis, given the other:
//!
//! ```text
//! accumulate   G_i = Σ_j τ_j w_ij E[g_j g_jᵀ]         r_i = Σ_j τ_j w_ij E[g_j (y_ij − b_j)]     statistics.rs
//! solve        S_i = (Σ⁻¹ + τ_i G_i / σ²)⁻¹           m_i = S_i (Σ⁻¹ Bᵀ f_i + τ_i r_i / σ²)       half_sweep.rs
//! prior        B = (FᵀF + A)⁻¹ FᵀM                    Σ = mean(m_i m_iᵀ + S_i) − MᵀF B / n        prior.rs
//! noise        e_i = Σ_j τ_j w_ij E[(y_ij − ŷ_ij)²]   τ_i = (ν + n_i) / (ν + e_i / σ²)            noise.rs
//!              σ² = Σ_i τ_i e_i / Σ_i n_i
//! ```
//!
//! `A` holds a penalty for each feature, learned by ARD. As `Σ` is learned, factors that explain nothing fade to zero,
//! so there is nothing to tune. `G_i` and `r_i` are sums over cells, so parts of them can be made apart and merged
//! (`shared_sweep.rs`).
//!
//! Three things depart from exact coordinate ascent. Sums are in `f32`. Long lines pass a pooled `S_j` to the other
//! axis (`pools.rs`). A cell far from its estimate gets a Huber-like weight, unless it is on a rating scale.
//! `reference.rs` is a plain solver without those, which the tests compare this one with.

mod features;
mod half_sweep;
mod noise;
mod pools;
mod prior;
mod rank;
#[cfg(test)]
mod reference;
mod round;
mod shared_sweep;
mod solver;
mod statistics;

pub use features::Features;
pub use half_sweep::project;
pub use rank::{ChangeOfBasis, drop_fading, leftover_pattern, principal_components, weakest_signal};
pub use round::{Partial, Round};
pub use shared_sweep::SharedSolver;
pub use solver::{NOISE_FLOOR, Outcome, Solver, has_converged, is_exact, quick_fit, sweep_work};
pub use statistics::working_bytes;
