//! Solvers that fit one low-rank model to observed cells.

pub mod bayes;
pub mod exact;
pub mod lmafit;
mod lmafit_rank;
mod residual_product;
